//! What the load asks, and the exact bytes that must come back.
//!
//! A value begins with its key's number, so a reply that reaches the wrong request is noticed.

use crate::support::encode;

pub const VALUE_BYTES: usize = 128;
const DIGITS: usize = 12;
const ZIPF_EXPONENT: f64 = 0.99;

#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    Uniform,
    Zipf,
    Ascending,
}

#[derive(Clone, Copy)]
pub struct Workload {
    pub clients: usize,
    /// Requests in flight on each connection.
    pub depth: usize,
    /// Each reply makes room for a request at once, as in a multiplexing client. Otherwise a client
    /// waits for its whole pipeline before it sends the next.
    pub multiplexed: bool,
    pub keys: u64,
    pub order: Order,
    pub value_bytes: usize,
    pub write_percent: u32,
}

impl Workload {
    pub fn get(keys: u64) -> Workload {
        Workload {
            clients: 256,
            depth: 1,
            multiplexed: false,
            keys,
            order: Order::Uniform,
            value_bytes: VALUE_BYTES,
            write_percent: 0,
        }
    }

    pub fn set(keys: u64) -> Workload {
        Workload { write_percent: 100, ..Workload::get(keys) }
    }

    pub fn describe(&self) -> String {
        let mix = match self.write_percent {
            0 => "GET".to_owned(),
            100 => "SET".to_owned(),
            percent => format!("GET with {percent}% SET"),
        };
        let zipf = if self.order == Order::Zipf {
            format!(" (Zipf {ZIPF_EXPONENT})")
        } else {
            String::new()
        };
        let Workload { depth, clients, keys, value_bytes, .. } = self;
        let plural = if *clients == 1 { "" } else { "s" };
        format!(
            "{mix}, depth {depth}, {clients} client{plural}, {keys} keys{zipf}, {value_bytes}-byte values"
        )
    }
}

/// A key of 16 bytes.
pub fn key(number: u64) -> String {
    format!("key:{number:0DIGITS$}")
}

#[derive(Clone, Copy)]
pub struct Request {
    pub is_write: bool,
    digits: [u8; DIGITS],
}

/// Bytes in which only a key's number varies.
struct Template {
    bytes: Vec<u8>,
    holes: Vec<usize>,
}

impl Template {
    const HOLE: [u8; DIGITS] = [b'#'; DIGITS];

    fn new(bytes: Vec<u8>) -> Template {
        Template { holes: memchr::memmem::find_iter(&bytes, &Template::HOLE).collect(), bytes }
    }

    fn with(&mut self, digits: &[u8; DIGITS]) -> &[u8] {
        for &hole in &self.holes {
            self.bytes[hole..hole + DIGITS].copy_from_slice(digits);
        }
        &self.bytes
    }
}

pub struct Script {
    workload: Workload,
    random: fastrand::Rng,
    next_in_order: u64,
    /// For Zipf: the total weight of the keys up to each one.
    weights: Vec<f64>,
    get: Template,
    set: Template,
    value: Template,
}

impl Script {
    pub fn new(workload: Workload) -> Script {
        let key = [b"key:", &Template::HOLE[..]].concat();
        let mut value = Template::HOLE.to_vec();
        value.resize(workload.value_bytes, b'v');
        let ranks = 1..=if workload.order == Order::Zipf { workload.keys } else { 0 };
        let weights = ranks.scan(0.0, |total, rank| {
            *total += (rank as f64).powf(-ZIPF_EXPONENT);
            Some(*total)
        });
        Script {
            workload,
            random: fastrand::Rng::new(),
            next_in_order: 0,
            weights: weights.collect(),
            get: Template::new(encode(&[b"GET", &key[..]])),
            set: Template::new(encode(&[b"SET", &key[..], &value])),
            value: Template::new(
                [format!("${}\r\n", value.len()).as_bytes(), &value, b"\r\n"].concat(),
            ),
        }
    }

    /// For the floor, which has one answer to every GET.
    pub fn with_constant_value(mut self) -> Script {
        self.value.holes.clear();
        self
    }

    pub fn draw(&mut self) -> Request {
        let mut number = match self.workload.order {
            Order::Uniform => self.random.u64(..self.workload.keys),
            Order::Zipf => {
                let point = self.random.f64() * self.weights[self.weights.len() - 1];
                self.weights.partition_point(|&weight| weight < point) as u64
            }
            Order::Ascending => {
                self.next_in_order += 1;
                (self.next_in_order - 1) % self.workload.keys
            }
        };
        let mut digits = [0; DIGITS];
        for digit in digits.iter_mut().rev() {
            *digit = b'0' + (number % 10) as u8;
            number /= 10;
        }
        Request { is_write: self.random.u32(..100) < self.workload.write_percent, digits }
    }

    pub fn bytes(&mut self, request: &Request) -> &[u8] {
        if request.is_write { &mut self.set } else { &mut self.get }.with(&request.digits)
    }

    pub fn reply(&mut self, request: &Request) -> &[u8] {
        if request.is_write { b"+OK\r\n" } else { self.value.with(&request.digits) }
    }
}
