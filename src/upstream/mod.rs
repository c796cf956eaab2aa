//! Links to the upstream.

pub mod dial;
