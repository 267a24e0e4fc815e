//! The checksums of the serial framings (Serial 6.2).

use crc::{CRC_16_MODBUS, Crc};

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

/// RTU's CRC-16. It is sent low byte first, so that an intact frame leaves remainder 0.
pub fn crc16(bytes: &[u8]) -> u16 {
    CRC.checksum(bytes)
}

/// The CRC of each start of `bytes`, shortest first, in one pass.
pub fn running_crc16(bytes: &[u8]) -> impl Iterator<Item = u16> {
    bytes.iter().scan(CRC.digest(), |digest, byte| {
        digest.update(&[*byte]);
        Some(digest.clone().finalize())
    })
}

/// ASCII's LRC: the two's complement of the byte sum. An intact frame leaves 0.
pub fn lrc(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte)).wrapping_neg()
}
