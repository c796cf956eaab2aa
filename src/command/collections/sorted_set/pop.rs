//! Commands that take the lowest or highest members.

use crate::command::collections::arguments::MultiPop;
use crate::command::collections::reply_items;
use crate::command::double::reply_double;
use crate::command::{Context, Error, Wait, parse};
use crate::keyspace::{Class, Edit, End, SortedSet};
use crate::resp::{Args, Reply};

const ENDS: [&str; 2] = ["MIN", "MAX"];

/// Removes `count` members, at most all, and writes each with its score, in an array if `nested`.
fn pop(mut set: Edit<SortedSet>, end: End, count: usize, nested: bool, reply: &mut Reply) {
    let (ranks, event) = match end {
        End::Left => (0..count, "zpopmin"),
        End::Right => (set.len() - count..set.len(), "zpopmax"),
    };
    for (member, score) in set.range(ranks.clone(), end == End::Right) {
        if nested {
            reply.array(2);
        }
        reply.bulk(member);
        reply_double(reply, score);
    }
    set.remove_range(ranks);
    set.changed(Class::SortedSet, event);
}

pub fn zpopmin(ctx: &mut Context, args: Args) -> Result<(), Error> {
    pop_command(ctx, args, End::Left)
}

pub fn zpopmax(ctx: &mut Context, args: Args) -> Result<(), Error> {
    pop_command(ctx, args, End::Right)
}

fn pop_command(ctx: &mut Context, args: Args, end: End) -> Result<(), Error> {
    let count = match args[2..] {
        [] => None,
        [count] => Some(parse::count(count)?),
        _ => return Err(Error::SYNTAX),
    };
    match (ctx.keys.edit::<SortedSet>(args[1])?, count) {
        (None, _) | (_, Some(0)) => ctx.reply.array(0),
        (Some(set), None) => {
            ctx.reply.array(2);
            pop(set, end, 1, false, &mut ctx.reply);
        }
        (Some(set), Some(count)) => {
            let count = count.min(set.len());
            reply_items(&mut ctx.reply, count, true);
            pop(set, end, count, ctx.reply.is_resp3(), &mut ctx.reply);
        }
    }
    Ok(())
}

/// Pops from the first of `keys` that exists, and replies with that key too. False if none does.
fn pop_first(ctx: &mut Context, keys: Args, end: End, count: Option<usize>) -> Result<bool, Error> {
    for key in keys {
        let Some(set) = ctx.keys.edit::<SortedSet>(key)? else { continue };
        let nested = count.is_some();
        let count = count.unwrap_or(1).min(set.len());
        ctx.reply.array(if nested { 2 } else { 3 });
        ctx.reply.bulk(key);
        if nested {
            ctx.reply.array(count);
        }
        pop(set, end, count, nested, &mut ctx.reply);
        return Ok(true);
    }
    Ok(false)
}

pub fn zmpop(ctx: &mut Context, args: Args) -> Result<(), Error> {
    let MultiPop { keys, end, count } = MultiPop::parse(&args[1..], ENDS)?;
    if !pop_first(ctx, keys, end, Some(count))? {
        ctx.reply.null_array();
    }
    Ok(())
}

pub fn bzpopmin(ctx: &mut Context, args: Args) -> Result<(), Error> {
    pop_or_block(ctx, &args[1..args.len() - 1], End::Left, None, args[args.len() - 1])
}

pub fn bzpopmax(ctx: &mut Context, args: Args) -> Result<(), Error> {
    pop_or_block(ctx, &args[1..args.len() - 1], End::Right, None, args[args.len() - 1])
}

pub fn bzmpop(ctx: &mut Context, args: Args) -> Result<(), Error> {
    let MultiPop { keys, end, count } = MultiPop::parse(&args[2..], ENDS)?;
    pop_or_block(ctx, keys, end, Some(count), args[1])
}

fn pop_or_block(
    ctx: &mut Context,
    keys: Args,
    end: End,
    count: Option<usize>,
    timeout: &[u8],
) -> Result<(), Error> {
    let deadline = parse::deadline(timeout, ctx.now())?;
    if !pop_first(ctx, keys, end, count)? {
        ctx.block(Wait::on::<SortedSet>(keys, deadline));
    }
    Ok(())
}
