"""The `jaxvol` command. Modules here import JAX and pandas late, so that help is instant."""
