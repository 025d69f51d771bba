"""The implementation. Nothing in here is public: import from `jaxfr` and its plain modules."""
