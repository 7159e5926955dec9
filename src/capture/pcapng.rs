//! The blocks of a pcapng file with one Ethernet interface (draft-ietf-opsawg-pcapng).

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const STATISTICS: u32 = 5;
const PACKET: u32 = 6;

const BYTE_ORDER: u32 = 0x1a2b_3c4d;
const VERSION_1_0: u32 = 1;
const UNKNOWN_LENGTH: [u32; 2] = [u32::MAX; 2];
const ETHERNET: u32 = 1;

const COMMENT: u16 = 1;
const INTERFACE_NAME: u16 = 2;
const APPLICATION: u16 = 4;
const MISSED_BY_SYSTEM: u16 = 7;
const TIME_RESOLUTION: u16 = 9;
const NANOSECONDS: &[u8] = &[9];

/// Empty options are left out.
fn block(kind: u32, fields: &[u32], data: &[u8], options: &[(u16, &[u8])]) -> Vec<u8> {
    let mut block = Vec::with_capacity(data.len() + 64);
    let mut padded = |bytes: &[u8]| {
        block.extend(bytes);
        block.resize(block.len().next_multiple_of(4), 0);
    };
    [kind, 0].iter().chain(fields).for_each(|field| padded(&field.to_le_bytes()));
    padded(data);
    let mut end_of_options: &[u8] = &[];
    for (code, value) in options.iter().filter(|(_, value)| !value.is_empty()) {
        padded([*code, value.len() as u16].map(u16::to_le_bytes).as_flattened());
        padded(value);
        end_of_options = &[0; 4];
    }
    padded(end_of_options);
    let length = (block.len() as u32 + 4).to_le_bytes();
    block[4..8].copy_from_slice(&length);
    block.extend(length);
    block
}

pub fn header(port: &str, snap: u32) -> Vec<u8> {
    let section = [BYTE_ORDER, VERSION_1_0, UNKNOWN_LENGTH[0], UNKNOWN_LENGTH[1]];
    let application = concat!("fairway ", env!("CARGO_PKG_VERSION")).as_bytes();
    let options = [(INTERFACE_NAME, port.as_bytes()), (TIME_RESOLUTION, NANOSECONDS)];
    [
        block(SECTION, &section, &[], &[(APPLICATION, application)]),
        block(INTERFACE, &[ETHERNET, snap], &[], &options),
    ]
    .concat()
}

pub fn packet(time: u64, len: u32, bytes: &[u8], comment: &str) -> Vec<u8> {
    let fields = [0, (time >> 32) as u32, time as u32, bytes.len() as u32, len];
    block(PACKET, &fields, bytes, &[(COMMENT, comment.as_bytes())])
}

pub fn trailer(time: u64, missed: u64) -> Vec<u8> {
    let fields = [0, (time >> 32) as u32, time as u32];
    block(STATISTICS, &fields, &[], &[(MISSED_BY_SYSTEM, &missed.to_le_bytes())])
}
