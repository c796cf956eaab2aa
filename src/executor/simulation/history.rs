//! Every state that the upstream's data has been in, and what a read would have seen in each.

/// One is not UTF-8. Each database has keys of the same names.
pub const KEYS: [&[u8]; 4] = [b"a", b"b", b"c", b"\xff"];
pub const DATABASES: usize = 2;

/// The number of a state.
pub type Version = usize;
pub type Data = [[Option<Item>; KEYS.len()]; DATABASES];

#[derive(Clone, Copy, Debug)]
pub struct Item {
    /// The version that wrote it, so no two writes leave the same value.
    pub value: Version,
    pub is_hash: bool,
    /// The last millisecond of its life.
    pub expires: Option<u64>,
}

impl Item {
    pub fn has_expired(&self, now: u64) -> bool {
        matches!(self.expires, Some(expires) if now / 1000 > expires)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Query {
    Get,
    Mget,
    /// Of field 0 or 1.
    Hget(usize),
    Exists,
}

/// What a reply says of one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sight {
    Nil,
    WrongType,
    Number(usize),
}

impl Query {
    pub fn sees(self, item: Option<Item>) -> Sight {
        match (self, item) {
            (Self::Exists, _) => Sight::Number(item.is_some().into()),
            (Self::Get | Self::Mget, Some(Item { is_hash: false, value, .. })) => {
                Sight::Number(value)
            }
            (Self::Hget(field), Some(Item { is_hash: true, value, .. })) => {
                Sight::Number(2 * value + field)
            }
            (_, None) | (Self::Mget, _) => Sight::Nil,
            _ => Sight::WrongType,
        }
    }
}

/// Each state, with the time at which it began.
pub struct History(Vec<(u64, Data)>);

impl History {
    pub fn new() -> Self {
        Self(vec![Default::default()])
    }

    pub fn record(&mut self, now: u64, data: Data) {
        self.0.push((now, data));
    }

    pub fn latest(&self) -> Version {
        self.0.len() - 1
    }

    pub fn version_at(&self, time: u64) -> Version {
        self.0.partition_point(|(began, _)| *began <= time).saturating_sub(1)
    }

    pub fn data(&self, version: Version) -> &Data {
        &self.0[version].1
    }
}
