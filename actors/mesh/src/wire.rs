//! The encoding of mail between hosts.

/// The largest mail or reply that crosses hosts. Larger things travel in pieces, so that no
/// peer can make a host buffer more than this for one message.
pub const MAX_MAIL_BYTES: usize = 64 << 20;
