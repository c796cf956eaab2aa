//! sidekey's own commands.

use super::*;

#[rustfmt::skip]
pub static ROWS: &[Command] = &[
    container("sidekey", -2, "noscript loading stale").session(),
    row("sidekey|config", -3, "admin noscript loading stale").session(),
    row("sidekey|flush", 2, "admin noscript loading stale").session(),
    row("sidekey|help", 2, "noscript loading stale").session(),
    row("sidekey|hotkeys", -2, "noscript loading stale").session(),
    row("sidekey|info", -2, "noscript loading stale").session(),
];
