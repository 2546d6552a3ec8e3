//! Numbers that mean different things get different types, so that one cannot be passed for another.

/// A `u32`, or a type that wraps one.
pub(crate) trait Number: Copy {
    fn from_u32(number: u32) -> Self;
    fn to_u32(self) -> u32;
}

impl Number for u32 {
    fn from_u32(number: u32) -> Self {
        number
    }

    fn to_u32(self) -> u32 {
        self
    }
}

macro_rules! number_type {
    ($(#[$meta:meta])* $name:ident) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $name(pub u32);

        impl $crate::base::number::Number for $name {
            fn from_u32(number: u32) -> Self {
                Self(number)
            }

            fn to_u32(self) -> u32 {
                self.0
            }
        }

        impl From<$name> for u64 {
            fn from(number: $name) -> Self {
                number.0.into()
            }
        }
    };
}

pub(crate) use number_type;
