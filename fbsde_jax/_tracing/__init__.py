"""All that reads jaxprs or relies on JAX's internals. A new release of JAX is mended here."""
