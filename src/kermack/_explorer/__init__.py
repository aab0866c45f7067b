"""A local web page for trying a model. It calls the same library as the commands."""
