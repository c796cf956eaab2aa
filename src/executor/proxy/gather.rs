//! Makes one reply out of those of several cluster nodes.

use ahash::{AHashMap, AHashSet};

use crate::command::Merge;
use crate::resp::{Frame, Protocol, Reply};

pub struct Gather {
    merge: Merge,
    replies: Vec<Vec<u8>>,
    missing: usize,
    bytes: usize,
    /// For each key of the request, in order, the part that holds it.
    key_parts: Vec<usize>,
}

impl Gather {
    pub fn new(merge: Merge, parts: usize, key_parts: Vec<usize>) -> Box<Self> {
        Box::new(Self {
            merge,
            replies: vec![Vec::new(); parts],
            missing: parts,
            bytes: 0,
            key_parts,
        })
    }

    pub fn memory(&self) -> usize {
        self.bytes
    }

    /// Returns the whole reply once this was the last part.
    pub fn add(&mut self, part: usize, reply: Frame) -> Option<Vec<u8>> {
        self.replies[part] = reply.0.to_vec();
        self.bytes += reply.0.len();
        self.missing -= 1;
        (self.missing == 0).then(|| self.merged())
    }

    fn merged(&self) -> Vec<u8> {
        let replies = || self.replies.iter().map(|reply| Frame(reply));
        let first = Frame(&self.replies[0]);
        let chosen = match (self.merge, replies().find(|reply| reply.is_error())) {
            (Merge::AnySuccess, _) => Some(replies().find(|reply| !reply.is_error())),
            (_, Some(error)) => Some(Some(error)),
            (Merge::First, _) => Some(None),
            (Merge::AnyNonNull, _) => Some(fastrand::choice(
                replies().filter(|reply| !reply.is_null()).collect::<Vec<_>>(),
            )),
            _ => None,
        };
        if let Some(chosen) = chosen {
            return chosen.unwrap_or(first).0.to_vec();
        }

        let mut out = Vec::new();
        let reply = &mut Reply::new(&mut out, Protocol::Resp3);
        let mut lists: Vec<_> = replies().map(Frame::elements).collect();
        match self.merge {
            Merge::Sum => {
                reply.integer(replies().filter_map(Frame::integer).fold(0, i64::saturating_add))
            }
            Merge::InKeyOrder => {
                list(reply, self.key_parts.iter().filter_map(|&at| lists[at].next()))
            }
            Merge::Union => {
                let mut seen = AHashSet::new();
                list(reply, lists.into_iter().flatten().filter(|name| seen.insert(name.0)));
            }
            Merge::AllTrue => {
                let column =
                    |_| lists.iter_mut().filter_map(Iterator::next).min_by_key(|bit| bit.integer());
                list(reply, first.elements().filter_map(column));
            }
            Merge::SumPairs => sum_pairs(reply, first, replies()),
            _ => list(reply, lists.into_iter().flatten()),
        }
        out
    }
}

fn list<'a>(reply: &mut Reply, elements: impl Iterator<Item = Frame<'a>>) {
    reply.counted_array(|reply| elements.inspect(|element| reply.out.extend(element.0)).count());
}

/// Every node lists the same names in the same order.
fn sum_pairs<'a>(reply: &mut Reply, first: Frame, replies: impl Iterator<Item = Frame<'a>>) {
    let mut sums = AHashMap::<usize, i64>::new();
    for (at, element) in replies.flat_map(|reply| reply.elements().enumerate()) {
        if let Some(count) = element.integer() {
            sums.entry(at).and_modify(|sum| *sum = sum.saturating_add(count)).or_insert(count);
        }
    }
    reply.out.extend_from_slice(first.header());
    for (at, element) in first.elements().enumerate() {
        match sums.get(&at) {
            Some(&sum) => reply.integer(sum),
            None => reply.out.extend_from_slice(element.0),
        }
    }
}
