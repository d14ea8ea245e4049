//! The built-in atomic types and how they derive from each other.

use std::fmt;

macro_rules! atomic_types {
    ($($variant:ident $name:literal $parent:ident,)+) => {
        /// A built-in atomic type of XML Schema 1.1, or one of the unions `xs:numeric` and `xs:error`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub enum AtomicType {
            $($variant,)+
        }

        impl AtomicType {
            pub const ALL: &[Self] = &[$(Self::$variant,)+];

            /// The type with this local name in the XML Schema namespace.
            pub fn from_local(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)+
                    _ => None,
                }
            }

            pub fn local_name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }

            /// The base type. That of `xs:anyAtomicType` is itself.
            pub fn parent(self) -> Self {
                match self {
                    $(Self::$variant => Self::$parent,)+
                }
            }
        }
    };
}

atomic_types! {
    AnyAtomic "anyAtomicType" AnyAtomic,
    Numeric "numeric" AnyAtomic,
    Error "error" AnyAtomic,
    Untyped "untypedAtomic" AnyAtomic,
    String "string" AnyAtomic,
    NormalizedString "normalizedString" String,
    Token "token" NormalizedString,
    Language "language" Token,
    NmToken "NMTOKEN" Token,
    Name "Name" Token,
    NcName "NCName" Name,
    Id "ID" NcName,
    IdRef "IDREF" NcName,
    Entity "ENTITY" NcName,
    AnyUri "anyURI" AnyAtomic,
    Boolean "boolean" AnyAtomic,
    Float "float" AnyAtomic,
    Double "double" AnyAtomic,
    Decimal "decimal" AnyAtomic,
    Integer "integer" Decimal,
    NonPositiveInteger "nonPositiveInteger" Integer,
    NegativeInteger "negativeInteger" NonPositiveInteger,
    Long "long" Integer,
    Int "int" Long,
    Short "short" Int,
    Byte "byte" Short,
    NonNegativeInteger "nonNegativeInteger" Integer,
    PositiveInteger "positiveInteger" NonNegativeInteger,
    UnsignedLong "unsignedLong" NonNegativeInteger,
    UnsignedInt "unsignedInt" UnsignedLong,
    UnsignedShort "unsignedShort" UnsignedInt,
    UnsignedByte "unsignedByte" UnsignedShort,
    Duration "duration" AnyAtomic,
    YearMonthDuration "yearMonthDuration" Duration,
    DayTimeDuration "dayTimeDuration" Duration,
    DateTime "dateTime" AnyAtomic,
    DateTimeStamp "dateTimeStamp" DateTime,
    Date "date" AnyAtomic,
    Time "time" AnyAtomic,
    GYearMonth "gYearMonth" AnyAtomic,
    GYear "gYear" AnyAtomic,
    GMonthDay "gMonthDay" AnyAtomic,
    GDay "gDay" AnyAtomic,
    GMonth "gMonth" AnyAtomic,
    HexBinary "hexBinary" AnyAtomic,
    Base64Binary "base64Binary" AnyAtomic,
    QName "QName" AnyAtomic,
    Notation "NOTATION" AnyAtomic,
}

impl AtomicType {
    /// Whether every value of this type is also one of `other`.
    #[inline]
    pub fn derives_from(mut self, other: Self) -> bool {
        if self == other || other == Self::AnyAtomic || self == Self::Error {
            return true;
        }
        if other == Self::Numeric {
            return self.is_numeric();
        }
        while self != other && self != Self::AnyAtomic {
            self = self.parent();
        }
        self == other
    }

    /// The ancestor directly below `xs:anyAtomicType`. That of `xs:integer` is `xs:decimal`.
    pub fn primitive(mut self) -> Self {
        while self.parent() != Self::AnyAtomic {
            self = self.parent();
        }
        self
    }

    pub fn is_numeric(self) -> bool {
        matches!(
            self.primitive(),
            Self::Decimal | Self::Float | Self::Double | Self::Numeric
        )
    }

    /// The least and greatest value of an integer type.
    pub(super) fn integer_range(self) -> Option<(i128, i128)> {
        let signed = |bits: u32| (-(1 << (bits - 1)), (1 << (bits - 1)) - 1);
        let unsigned = |bits: u32| (0, (1 << bits) - 1);
        Some(match self {
            Self::Integer => (i128::MIN, i128::MAX),
            Self::NonPositiveInteger => (i128::MIN, 0),
            Self::NegativeInteger => (i128::MIN, -1),
            Self::NonNegativeInteger => (0, i128::MAX),
            Self::PositiveInteger => (1, i128::MAX),
            Self::Long => signed(64),
            Self::Int => signed(32),
            Self::Short => signed(16),
            Self::Byte => signed(8),
            Self::UnsignedLong => unsigned(64),
            Self::UnsignedInt => unsigned(32),
            Self::UnsignedShort => unsigned(16),
            Self::UnsignedByte => unsigned(8),
            _ => return None,
        })
    }
}

impl fmt::Display for AtomicType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "xs:{}", self.local_name())
    }
}
