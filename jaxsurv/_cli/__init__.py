"""The ``jaxsurv`` command."""
