//! Prints one TensorSwap frame a line, as `NAME HEX`, with bincode's default
//! form doing all the encoding. The Go codec is tested against this output:
//!
//!     cargo run -q > ../../tensorswap/internal/message/testdata/vectors.txt

use serde::Serialize;

type Cid = Vec<u8>;

/// Declares serializable structs, one a line.
macro_rules! records {
    ($($name:ident { $($field:ident: $type:ty),* })*) => {
        $(#[derive(Serialize)] struct $name { $($field: $type),* })*
    };
}

records! {
    Envelope { version: u8, kind: u8, length: u32, payload: Vec<u8> }
    WantList { entries: Vec<Want>, full: bool }
    Want { cid: Cid, priority: i32, send_dont_have: bool, cancel: bool }
    Block { cid: Cid, data: Vec<u8> }
    OneCid { cid: Cid }
    Tensor {
        id: String, shape: Vec<usize>, dtype: DataType, chunks: Vec<Chunk>, total_size: u64,
        priority: Option<i32>, dependencies: Vec<String>, deadline: Option<u64>
    }
    Chunk { cid: Cid, offset: u64, size: usize, received: bool }
    Gradient { id: String, data: Vec<u8>, shape: Vec<usize>, dtype: DataType, checksum: u64, step: Step }
    Step { learning_rate: f64, batch_size: usize, timestamp: u64 }
    Progress { blocks: u64, bytes: u64 }
    Hello { features: u64 }
    Throttled { bytes_per_second: u64 }
    Seal { count: u32, content: Option<Cid>, signature: Vec<u8> }
    Receipt { status: u8, reason: String }
    Availability { root: Cid, have: Vec<Cid>, claimed: Vec<Cid> }
    EncodedBlock { cid: Cid, encoding: u8, base: Option<Cid>, size: u32, data: Vec<u8> }
    PeerExchange { root: Cid, peers: Vec<Peer> }
    Peer { id: Vec<u8>, addrs: Vec<Vec<u8>> }
    Join { root: Cid, fetching: bool }
    Bases { pairs: Vec<(Cid, Cid)> }
    Deadlines { entries: Vec<(Cid, u64)> }
    LaneOffer { token: u64, most: u32, transports: Vec<String> }
    OpenLanes { transport: String, count: u32 }
    Piece { number: u64, cid: Cid, encoding: u8, base: Option<Cid>, size: u32, total: u32, offset: u32, data: Vec<u8> }
}

#[derive(Serialize, Debug)]
#[allow(non_camel_case_types, clippy::upper_case_acronyms)]
#[rustfmt::skip]
enum DataType {
    F32, F16, BF16, F64, I8, I16, I32, I64, U8, U16, U32, U64, BOOL, F8_E4M3, F8_E5M2,
    Other(String),
}

/// A CIDv0 whose digest repeats one byte.
fn v0(fill: u8) -> Cid {
    [&[0x12, 0x20][..], &[fill; 32]].concat()
}

/// The raw CIDv1 of the same digest.
fn raw(fill: u8) -> Cid {
    [vec![0x01, 0x55], v0(fill)].concat()
}

fn fnv1a(data: &[u8]) -> u64 {
    data.iter()
        .fold(0xcbf29ce484222325, |h, &b| (h ^ u64::from(b)).wrapping_mul(0x100000001b3))
}

fn emit(name: &str, kind: u8, message: impl Serialize) {
    let payload = bincode::serialize(&message).unwrap();
    let envelope = Envelope { version: 1, kind, length: payload.len() as u32, payload };
    let body = bincode::serialize(&envelope).unwrap();
    let frame = [&(body.len() as u32).to_be_bytes()[..], &body].concat();
    println!("{name} {}", frame.iter().map(|b| format!("{b:02x}")).collect::<String>());
}

fn bare_tensor(dtype: DataType) -> Tensor {
    Tensor {
        id: "t".into(), shape: vec![0], dtype, chunks: vec![], total_size: 0,
        priority: None, dependencies: vec![], deadline: None,
    }
}

fn main() {
    use DataType::*;

    emit("want-list", 1, WantList {
        entries: vec![
            Want { cid: raw(1), priority: 250, send_dont_have: true, cancel: false },
            Want { cid: v0(2), priority: -7, send_dont_have: false, cancel: true },
        ],
        full: false,
    });
    emit("want-list-empty", 1, WantList { entries: vec![], full: true });
    emit("block", 2, Block { cid: raw(1), data: b"weights".to_vec() });
    emit("block-empty", 2, Block { cid: raw(1), data: vec![] });
    emit("have", 3, OneCid { cid: raw(3) });
    emit("dont-have", 4, OneCid { cid: v0(4) });
    emit("cancel", 5, OneCid { cid: raw(5) });
    emit("tensor", 6, Tensor {
        id: "层.0.weight".into(),
        shape: vec![768, 1024],
        dtype: BF16,
        chunks: vec![
            Chunk { cid: raw(1), offset: 0, size: 1 << 20, received: true },
            Chunk { cid: raw(2), offset: 1 << 20, size: 1 << 19, received: false },
        ],
        total_size: 3 << 19,
        priority: Some(300),
        dependencies: vec!["embed".into(), "norm".into()],
        deadline: Some(1500),
    });
    for dtype in [F32, F16, BF16, F64, I8, I16, I32, I64, U8, U16, U32, U64, BOOL, F8_E4M3, F8_E5M2] {
        emit(&format!("dtype-{dtype:?}"), 6, bare_tensor(dtype));
    }
    emit("dtype-Q4_K", 6, bare_tensor(Other("Q4_K".into())));
    let data: Vec<u8> = [1.0f32, -2.0].iter().flat_map(|x| x.to_le_bytes()).collect();
    emit("gradient", 7, Gradient {
        id: "step-9".into(),
        checksum: fnv1a(&data),
        data,
        shape: vec![2],
        dtype: F32,
        step: Step { learning_rate: 0.001, batch_size: 32, timestamp: 1_700_000_000 },
    });
    emit("progress", 8, Progress { blocks: 50, bytes: 5 << 32 });

    emit("hello", 64, Hello { features: 1 << 63 | 5 });
    emit("availability", 65, Availability { root: v0(9), have: vec![raw(1), raw(2)], claimed: vec![raw(3)] });
    emit("encoded", 66, EncodedBlock { cid: raw(1), encoding: 2, base: None, size: 1 << 20, data: vec![9, 8] });
    emit("encoded-delta", 66, EncodedBlock { cid: raw(1), encoding: 5, base: Some(raw(2)), size: 4096, data: vec![7] });
    emit("peer-exchange", 67, PeerExchange {
        root: v0(9),
        peers: vec![
            Peer { id: v0(6), addrs: vec![vec![4, 127, 0, 0, 1, 6, 15, 161]] },
            Peer { id: v0(7), addrs: vec![] },
        ],
    });
    emit("join", 68, Join { root: v0(9), fetching: true });
    emit("leave", 69, OneCid { cid: v0(9) });
    emit("seal", 73, Seal { count: 3, content: Some(raw(1)), signature: vec![5, 6] });
    emit("receipt", 74, Receipt { status: 2, reason: "full".into() });
    emit("throttled", 72, Throttled { bytes_per_second: 10_000_000 });
    emit("bases", 70, Bases { pairs: vec![(raw(1), raw(2))] });
    emit("deadlines", 71, Deadlines { entries: vec![(raw(1), 2500), (raw(2), 0)] });
    emit("lane-offer", 75, LaneOffer { token: 1 << 63 | 7, most: 32, transports: vec!["quic".into(), "tcp".into()] });
    emit("open-lanes", 76, OpenLanes { transport: "tcp".into(), count: 3 });
    emit("piece", 77, Piece {
        number: 9, cid: raw(1), encoding: 5, base: Some(raw(2)), size: 1 << 20, total: 70_000, offset: 65_536, data: vec![7, 8],
    });
}
