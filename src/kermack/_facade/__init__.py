"""`load` and `Model`, whose verbs call the layers below, and the results that they return."""
