"""`make audit`: scan generated models, and have `jaxhost.check` compute them again."""
