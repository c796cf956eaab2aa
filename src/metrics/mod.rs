//! The metric families.
