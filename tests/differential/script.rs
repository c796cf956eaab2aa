//! A conversation among a few clients and a server, and how it is played.

use std::io;
use std::time::Duration;

use crate::compare::Rule;
use crate::support::{Client, Flavor, Redis, Sidekey, Value};

pub const CLIENTS: usize = 3;
const SILENCE_OF_A_STALL: Duration = Duration::from_millis(250);

pub type Arguments = Vec<Vec<u8>>;

pub enum Step {
    Write {
        client: usize,
        bytes: Vec<u8>,
    },
    Read(Read),
    /// Lets a key expire, or half a request arrive alone.
    Pause(Duration),
}

pub struct Read {
    pub client: usize,
    /// The request that this answers.
    pub request: Arguments,
    pub extent: Extent,
    pub rule: Rule,
    /// For EXEC, the rule of each queued command.
    pub element_rules: Vec<Rule>,
}

#[derive(Clone, Copy)]
pub enum Extent {
    Frames(usize),
    /// Up to the frame that holds this text.
    Through(&'static str),
    /// Sends the request with each cursor in turn, at this position; gives the distinct names.
    WholeScan {
        cursor: usize,
        stride: usize,
    },
    UntilClosed,
}

/// The frames of each [`Read`], up to the first that failed.
pub struct Transcript {
    pub replies: Vec<Vec<Vec<u8>>>,
    pub failure: Option<io::Error>,
}

/// The server's side of a conversation.
#[derive(Clone, Copy)]
pub struct Player {
    pub port: u16,
    /// Valkey 9.1.0 does not finish reading a request that was cut in two behind a blocked
    /// command until more input comes. sidekey is never given that help.
    needs_nudges: bool,
}

impl From<&Sidekey> for Player {
    fn from(sidekey: &Sidekey) -> Self {
        Self { port: sidekey.port(), needs_nudges: false }
    }
}

impl From<&Redis> for Player {
    fn from(server: &Redis) -> Self {
        Self { port: server.port(), needs_nudges: server.flavor() == Flavor::Valkey9 }
    }
}

pub fn play(steps: &[Step], player: Player) -> Transcript {
    let mut clients: Vec<Client> = (0..CLIENTS).map(|_| Client::connect(player.port)).collect();
    let mut replies = Vec::new();
    let outcome = steps.iter().try_for_each(|step| match step {
        Step::Write { client, bytes } => clients[*client].try_send_raw(bytes),
        Step::Read(read) => {
            let client = &mut clients[read.client];
            if player.needs_nudges {
                nudge_if_stalled(client, read.extent)?;
            }
            receive(client, read).map(|got| replies.push(got))
        }
        Step::Pause(time) => {
            std::thread::sleep(*time);
            Ok(())
        }
    });
    Transcript { replies, failure: outcome.err() }
}

/// Sends an empty request, which has no reply and no effect.
fn nudge_if_stalled(client: &mut Client, extent: Extent) -> io::Result<()> {
    if matches!(extent, Extent::Frames(1..)) && !client.has_input_within(SILENCE_OF_A_STALL) {
        client.try_send_raw("\r\n")?;
    }
    Ok(())
}

fn receive(client: &mut Client, read: &Read) -> io::Result<Vec<Vec<u8>>> {
    let mut frames: Vec<Vec<u8>> = Vec::new();
    match read.extent {
        Extent::Frames(count) => return (0..count).map(|_| client.try_read_frame()).collect(),
        Extent::Through(text) => {
            let is_last = |frame: &Vec<u8>| memchr::memmem::find(frame, text.as_bytes()).is_some();
            while !frames.last().is_some_and(is_last) {
                frames.push(client.try_read_frame()?);
            }
        }
        Extent::WholeScan { cursor, stride } => {
            let mut request = read.request.clone();
            loop {
                let reply = client.try_call(&request)?;
                let Value::Array(page) = &reply else {
                    return Ok(vec![format!("{reply:?}\r\n").into()]);
                };
                let names = page[1].items().iter().step_by(stride);
                frames.extend(names.map(|name| format!("+{name:?}\r\n").into()));
                request[cursor] = page[0].text().into();
                if page[0] == "0" {
                    break;
                }
            }
            frames.sort();
            frames.dedup();
        }
        Extent::UntilClosed => loop {
            match client.try_read_frame() {
                Ok(frame) => frames.push(frame),
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
                Err(error) => return Err(error),
            }
        },
    }
    Ok(frames)
}

/// On one line, with a space for each CRLF, and cut short if long.
pub fn show(bytes: &[u8]) -> String {
    let text = bytes.escape_ascii().to_string().replace("\\r\\n", " ");
    if text.len() > 1500 { format!("{}... ({} bytes)", &text[..1500], bytes.len()) } else { text }
}

pub fn show_request(args: &[Vec<u8>]) -> String {
    let word = |arg: &Vec<u8>| match arg.len() {
        200.. => format!("<{} times {}>", arg.len(), arg[0] as char),
        1.. if arg.iter().all(u8::is_ascii_graphic) => String::from_utf8_lossy(arg).into(),
        _ => format!("\"{}\"", arg.escape_ascii()),
    };
    let mut words: Vec<String> = args.iter().take(24).map(word).collect();
    if args.len() > words.len() {
        words.push(format!("... ({} arguments)", args.len()));
    }
    words.join(" ")
}
