//! Indices that cannot be mistaken for each other.

macro_rules! id {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub(crate) struct $name(u16);

        impl $name {
            /// The router file's limits keep every index within 16 bits.
            #[inline(always)]
            pub(crate) const fn new(index: usize) -> Self {
                Self(index as u16)
            }

            #[inline(always)]
            pub(crate) const fn index(self) -> usize {
                self.0 as usize
            }
        }

        impl From<usize> for $name {
            #[inline(always)]
            fn from(index: usize) -> Self {
                Self::new(index)
            }
        }

        impl From<$name> for usize {
            #[inline(always)]
            fn from(id: $name) -> Self {
                id.index()
            }
        }
    )*};
}

id! {
    /// A port's place in the plan.
    PortId,
    /// A place among [`Interface::all`](crate::Interface::all): the ports, and then their VLANs.
    InterfaceId,
    /// A worker's place in the plan, which is not the number of its core.
    WorkerId,
}

impl PortId {
    /// The port's own, untagged interface.
    #[inline(always)]
    pub(crate) fn interface(self) -> InterfaceId {
        InterfaceId(self.0)
    }
}
