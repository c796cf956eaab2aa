//! The request parser: where the input is cut changes nothing, and what it yields is safe to forward.
#![no_main]

#[path = "../../src/resp/mod.rs"]
mod resp;

use resp::{Parser, ProtocolError, RequestLimits, encode_request};

fn parse(input: &[u8], piece: usize, limits: RequestLimits) -> (Vec<u8>, Option<ProtocolError>) {
    let (mut parser, mut held, mut forwarded) = (Parser::default(), Vec::new(), Vec::new());
    for bytes in input.chunks(piece) {
        held.extend_from_slice(bytes);
        let outcome = parser.parse(&held, limits, usize::MAX);
        for request in (0..).map_while(|index| parser.get(&held, index)) {
            let start = forwarded.len();
            encode_request(&mut forwarded, &request.args().collect::<Vec<_>>());
            assert_eq!(request.bytes, &forwarded[start..]);
            assert!(request.arg(0).is_some());
        }
        held.drain(..parser.release());
        if let Err(error) = outcome {
            return (forwarded, Some(error));
        }
    }
    (forwarded, None)
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [choice, input @ ..] = data else { return };
    let limits = if choice & 1 == 0 {
        RequestLimits::MaxBulk(512 << 20)
    } else {
        RequestLimits::Unauthenticated
    };
    let piece = usize::from(choice >> 1) + 1;
    assert_eq!(parse(input, piece, limits), parse(input, usize::MAX, limits));
});
