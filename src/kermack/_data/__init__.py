"""A file as published to a clean dated series. This layer knows nothing of models."""
