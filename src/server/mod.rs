//! Reads the settings, wires the parts together, runs and drains.

mod logging;
