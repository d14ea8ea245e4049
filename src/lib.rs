//! worldtree: location, registry and documents on one tree of domains.
