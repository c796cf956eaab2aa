//! List commands.

use super::*;

#[rustfmt::skip]
pub static ROWS: &[Command] = &[
    row("blmove", 6, "write denyoom blocking").key(1, "RW access delete").key(2, "RW insert").via(Route::Blocking),
    row("blmpop", -5, "write blocking").counted(2, 1, "RW access delete").via(Route::Blocking).shaped(Shape::NullArray),
    row("blpop", -3, "write blocking").range(1, -2, 1, "RW access delete").via(Route::Blocking).shaped(Shape::NullArray),
    row("brpop", -3, "write blocking").range(1, -2, 1, "RW access delete").via(Route::Blocking).shaped(Shape::NullArray),
    row("brpoplpush", 4, "write denyoom blocking").key(1, "RW access delete").key(2, "RW insert").via(Route::Blocking),
    row("lindex", 3, "readonly cacheable").key(1, "RO access"),
    row("linsert", 5, "write denyoom").key(1, "RW insert"),
    row("llen", 2, "readonly fast cacheable").key(1, "RO"),
    row("lmove", 5, "write denyoom").key(1, "RW access delete").key(2, "RW insert"),
    row("lmpop", -4, "write").counted(1, 1, "RW access delete").shaped(Shape::NullArray),
    row("lpop", -2, "write fast").key(1, "RW access delete").shaped_from(3, Shape::NullArray),
    row("lpos", -3, "readonly cacheable").key(1, "RO access"),
    row("lpush", -3, "write denyoom fast").key(1, "RW insert"),
    row("lpushx", -3, "write denyoom fast").key(1, "RW insert"),
    row("lrange", 4, "readonly cacheable").key(1, "RO access"),
    row("lrem", 4, "write").key(1, "RW delete"),
    row("lset", 4, "write denyoom").key(1, "RW update"),
    row("ltrim", 4, "write").key(1, "RW delete"),
    row("rpop", -2, "write fast").key(1, "RW access delete").shaped_from(3, Shape::NullArray),
    row("rpoplpush", 3, "write denyoom").key(1, "RW access delete").key(2, "RW insert"),
    row("rpush", -3, "write denyoom fast").key(1, "RW insert"),
    row("rpushx", -3, "write denyoom fast").key(1, "RW insert"),
];
