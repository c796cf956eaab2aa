//! The reply scanner and the RESP2 converter: where the input is cut changes nothing, and one
//! frame in gives exactly one frame out.
#![no_main]

#[path = "../../src/resp/mod.rs"]
mod resp;

use resp::{Frame, Scanner, Shape, downgrade, frame_len};

const SHAPES: [Shape; 6] = [
    Shape::Plain,
    Shape::NullArray,
    Shape::Pairs,
    Shape::Streams,
    Shape::Positions,
    Shape::PendingSummary,
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [shape, piece, input @ ..] = data else { return };
    let shape = SHAPES[usize::from(*shape) % SHAPES.len()];
    downgrade(input, shape, &mut Vec::new());

    let whole = Scanner::default().scan(input);
    let mut scanner = Scanner::default();
    let ends = (0..input.len()).step_by(usize::from(*piece) + 1).chain([input.len()]);
    let in_pieces = ends.map(|end| scanner.scan(&input[..end])).find(|found| *found != Ok(None));
    assert_eq!(in_pieces.unwrap_or(Ok(None)), whole);

    let Ok(Some(len)) = whole else { return };
    let frame = Frame(&input[..len]);
    for part in frame.elements().chain([frame]) {
        std::hint::black_box((part.text(), part.integer(), part.header()));
    }
    let mut converted = Vec::new();
    downgrade(frame.0, shape, &mut converted);
    // A command of this shape answers with pairs throughout, or with none.
    let is_pair = |element: Frame| element.0.starts_with(b"*2\r\n");
    if shape != Shape::Pairs || (frame.kind() == b'*' && frame.elements().all(is_pair)) {
        assert_eq!(frame_len(&converted), Some(converted.len()));
    }
});
