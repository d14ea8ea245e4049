//! The values that users hand to the service, each checked once on its way in.

mod address;
mod few;
mod handle;
mod properties;

pub use address::{Address, split_endpoint};
pub(crate) use few::Few;
pub use handle::Handle;
pub(crate) use properties::Maps;
pub use properties::{Filter, PropertyMap};

/// Why a text is not a handle, an address or a property map.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    #[error("a handle has 1 to {max} bytes, and this one has {0}", max = Handle::MAX_BYTES)]
    HandleLength(usize),
    #[error("a handle cannot hold the control character {0:?}")]
    HandleControl(char),
    #[error("`.` and `..` cannot be handles, because a URL cannot carry them")]
    HandleDots,
    #[error("an address has 1 to {max} bytes, and this one has {0}", max = Address::MAX_BYTES)]
    AddressLength(usize),
    #[error("a property map has at most {max} digits, and this one has {0}", max = PropertyMap::MAX_DIGITS)]
    PropertyLength(usize),
    #[error("a property map is written with 0 and 1 alone, such as 0110, and this one has {0:?}")]
    PropertyDigit(char),
}
