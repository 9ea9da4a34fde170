"""Problems, targets, certificates and ``verify``. Nothing here knows of any method."""
