use redis_protocol::resp2::decode::decode;
use redis_protocol::resp2::types::OwnedFrame;

use super::*;

const LIMITS: RequestLimits = RequestLimits::MaxBulk(1 << 20);
type Requests = Vec<Vec<Vec<u8>>>;

/// Feeds `input` in pieces, taking and releasing requests as a connection would.
fn parse_in_pieces(
    input: &[u8],
    limits: RequestLimits,
    mut piece: impl FnMut() -> usize,
) -> (Requests, Option<ProtocolError>) {
    let (mut parser, mut held, mut rest, mut found) = (Parser::default(), vec![], input, vec![]);
    loop {
        let (next, after) = rest.split_at(piece().min(rest.len()));
        held.extend_from_slice(next);
        rest = after;
        let error = parser.parse(&held, limits, 3).err();
        let taken = parser.len();
        for index in 0..taken {
            let request = parser.get(&held, index).unwrap();
            let args: Vec<_> = request.args().map(<[u8]>::to_vec).collect();
            assert_eq!(oracle(request.bytes), std::slice::from_ref(&args), "forwarded bytes");
            assert!(request.args().eq(args_of(request.bytes)));
            found.push(args);
        }
        held.drain(..parser.release());
        if error.is_some() || (rest.is_empty() && taken == 0) {
            return (found, error);
        }
    }
}

fn oracle(mut input: &[u8]) -> Requests {
    let mut requests = vec![];
    while let Some((OwnedFrame::Array(args), len)) = decode(input).unwrap() {
        let bulk = |arg| match arg {
            OwnedFrame::BulkString(bytes) => bytes,
            other => panic!("not a bulk string: {other:?}"),
        };
        requests.extend((!args.is_empty()).then(|| args.into_iter().map(bulk).collect()));
        input = &input[len..];
    }
    requests
}

fn random_requests(rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut input = vec![];
    for _ in 0..rng.usize(1..12) {
        let arg = |rng: &mut fastrand::Rng| {
            let longest = rng.choice([1, 12, 130, 1100]).unwrap();
            (0..rng.usize(..longest)).map(|_| *rng.choice(b"\r\n$*1a\0\xff").unwrap()).collect()
        };
        let args: Vec<Vec<u8>> = (0..rng.usize(..13)).map(|_| arg(rng)).collect();
        encode_request(&mut input, &args);
    }
    input
}

#[test]
fn any_split_gives_what_the_oracle_decodes() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let input = random_requests(&mut rng);
        let longest = rng.choice([2, 9, 200, 10_000]).unwrap();
        let parsed = parse_in_pieces(&input, LIMITS, || rng.usize(1..longest));
        assert_eq!(parsed, (oracle(&input), None), "seed {seed}");
    }
}

#[test]
fn damaged_input_parses_the_same_at_any_split() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut input = random_requests(&mut rng);
        let at = rng.usize(..input.len().min(60));
        input[at] = *rng.choice(b"\r\n$*-09 \"").unwrap();
        let whole = parse_in_pieces(&input, LIMITS, || usize::MAX);
        assert_eq!(parse_in_pieces(&input, LIMITS, || rng.usize(1..40)), whole, "seed {seed}");
    }
}

#[test]
fn inline_requests_are_unquoted() {
    let input = b"\r\n  SET \"a \\x41\\n\\\"\" b'c\\' \\d' \"\"\r\n*-1\r\nPING\n";
    let (requests, error) = parse_in_pieces(input, LIMITS, || 1);
    let set: [&[u8]; 4] = [b"SET", b"a A\n\"", b"bc' \\d", b""];
    assert_eq!(requests, [&set[..], &[b"PING"]]);
    assert_eq!(error, None);
}

#[test]
fn faults_get_the_words_that_redis_uses() {
    let endless = |start: &str| format!("{start}{}", "1".repeat(70_000));
    let open = RequestLimits::Unauthenticated;
    for (input, limits, cause) in [
        ("*x\r\n".into(), LIMITS, "invalid multibulk length"),
        ("*3000000000\r\n".into(), LIMITS, "invalid multibulk length"),
        ("*1\r\n+a\r\n".into(), LIMITS, "expected '$', got '+'"),
        ("*1\r\n*1\r\n".into(), LIMITS, "expected '$', got '*'"),
        ("*1\r\n$-1\r\n".into(), LIMITS, "invalid bulk length"),
        ("*1\r\n$01\r\n".into(), LIMITS, "invalid bulk length"),
        ("*1\r\n$1048577\r\n".into(), LIMITS, "invalid bulk length"),
        ("*1\r\n$1\r\nabc".into(), LIMITS, "invalid CRLF in request"),
        ("GET \"a\"b\r\n".into(), LIMITS, "unbalanced quotes in request"),
        ("GET 'a\r\n".into(), LIMITS, "unbalanced quotes in request"),
        (endless(""), LIMITS, "too big inline request"),
        (endless("*"), LIMITS, "too big mbulk count string"),
        (endless("*1\r\n$"), LIMITS, "too big bulk count string"),
        ("*11\r\n".into(), open, "unauthenticated multibulk length"),
        ("*1\r\n$16385\r\n".into(), open, "unauthenticated bulk length"),
    ] {
        let (requests, error) =
            parse_in_pieces(format!("PING\n{input}").as_bytes(), limits, || 999);
        assert_eq!(requests, [[b"PING"]]);
        assert_eq!(error.unwrap().text(), format!("ERR Protocol error: {cause}").as_bytes());
    }
}

#[test]
fn a_declared_length_reserves_nothing() {
    let mut parser = Parser::default();
    parser.parse(b"*2000000000\r\n$1000000\r\nab", LIMITS, 1).unwrap();
    assert_eq!(parser.memory(), 0);
}
