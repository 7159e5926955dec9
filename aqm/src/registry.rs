//! Turns the list of disciplines into their names, their tables and their dispatch.

use crate::{DisciplineName, Invalid};

/// Finds `text` among named choices, whatever its case, dashes and underscores.
pub(crate) fn choose<T: Copy>(
    what: &str,
    text: &str,
    choices: impl IntoIterator<Item = (&'static str, T)>,
) -> Result<T, Invalid> {
    let plain = |name: &str| name.to_lowercase().replace(['-', '_', ' '], "");
    let wanted = plain(text);
    let choices: Vec<_> = choices.into_iter().collect();
    if let Some((_, choice)) = choices.iter().find(|(name, _)| plain(name) == wanted) {
        return Ok(*choice);
    }
    let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
    let likeness = |name: &&&str| (strsim::jaro_winkler(&plain(name), &wanted) * 1e6) as u32;
    let nearest = names.iter().max_by_key(likeness).unwrap_or(&"");
    Err(Invalid::value(
        format!("there is no {what} \"{text}\""),
        format!("did you mean \"{nearest}\"? The choices are {}", names.join(", ")),
    ))
}

/// Each line is `"name" => Variant in module as Type`. The type may use the handle type `H`.
macro_rules! register {
    ($($name:literal => $variant:ident in $module:ident as $discipline:ty,)*) => {
        use $crate::discipline::{ControlLaw, Discipline, Settings};
        use $crate::queue::Queue;

        /// A queue discipline, by name.
        ///
        /// ```
        /// let name: aqm::DisciplineName = "DropTail".parse().unwrap();
        /// assert_eq!(name.as_str(), "droptail");
        /// ```
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum DisciplineName {
            $(#[doc = concat!("`", $name, "`")] $variant,)*
        }

        impl DisciplineName {
            /// Every discipline.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name as files write it.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }

        impl DisciplineName {
            pub(crate) fn decides_on_arrival(self) -> bool {
                fn of<H>(name: DisciplineName) -> bool {
                    match name {
                        $(DisciplineName::$variant => <$discipline as Discipline<H>>::DECIDES_ON_ARRIVAL,)*
                    }
                }
                of::<()>(self)
            }
        }

        /// The `egress` table of a router or scenario file. Every key is optional.
        ///
        /// ```
        /// let config: aqm::EgressConfig = toml::from_str("rate = '40Mbit'").unwrap();
        /// assert_eq!(config.rate, Some(aqm::Rate(40_000_000)));
        /// ```
        #[derive(Clone, Debug, Default, PartialEq, serde::Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct EgressConfig {
            /// The shaper's rate. Without it, the medium's speed.
            pub rate: Option<$crate::Rate>,
            /// Bytes added to each frame. One that is negative is held in two's complement.
            #[serde(deserialize_with = "crate::config::signed_overhead")]
            pub overhead: Option<u16>,
            /// The least that a frame is charged, overhead included.
            pub mpu: Option<u16>,
            /// The size of the buffer.
            pub limit: Option<$crate::Amount>,
            /// The discipline, if the file names one.
            pub discipline: Option<DisciplineName>,
            /// Whether to mark ECN-capable packets instead of dropping them.
            pub ecn: Option<bool>,
            /// Whether `fair` gives ECT(1) packets immediate marks and a short wait.
            pub l4s: Option<bool>,
            pub(crate) framing: Option<$crate::framing::Framing>,
            pub(crate) diffserv: $crate::diffserv::Diffserv,
            pub(crate) flow: $crate::FlowFields,
            pub(crate) flow_prefix_v4: Option<u8>,
            pub(crate) flow_prefix_v6: Option<u8>,
            $(#[serde(rename = $name)] pub(crate) $module: Option<$module::Config>,)*
        }

        impl EgressConfig {
            pub(crate) fn check_tables(&self, link: &$crate::Link) -> Result<(), $crate::Invalid> {
                $(if self.$module.is_some() || self.discipline() == DisciplineName::$variant {
                    let table = self.$module.clone().unwrap_or_default();
                    table.check(link).map_err(|invalid| invalid.below($name))?;
                })*
                Ok(())
            }
        }

        #[derive(Clone, Copy, Debug)]
        pub(crate) enum AnyLaw {
            $($variant($module::Law),)*
        }

        impl AnyLaw {
            pub(crate) fn adapt(self, interval: &$crate::interval::Interval) -> Self {
                match self {
                    $(Self::$variant(law) => Self::$variant(law.adapt(interval)),)*
                }
            }

            /// Ignores the law of another discipline, which a part can have while settings change.
            pub(crate) fn merge(self, other: Self) -> Self {
                match (self, other) {
                    $((Self::$variant(law), Self::$variant(other)) => Self::$variant(law.merge(other)),)*
                    _ => self,
                }
            }
        }

        /// One match a burst picks the discipline; the loops inside are compiled for it alone.
        pub(crate) enum AnyDiscipline<H> {
            $($variant(Box<$discipline>, std::marker::PhantomData<H>),)*
        }

        impl<H> AnyDiscipline<H> {
            pub(crate) fn new(config: &EgressConfig, link: &$crate::Link, seed: u64) -> Self {
                match config.discipline() {
                    $(DisciplineName::$variant => {
                        let table = config.$module.clone().unwrap_or_default();
                        let discipline = <$discipline as Discipline<H>>::new(&table, link, seed);
                        Self::$variant(Box::new(discipline), std::marker::PhantomData)
                    })*
                }
            }

            pub(crate) fn name(&self) -> DisciplineName {
                match self {
                    $(Self::$variant(..) => DisciplineName::$variant,)*
                }
            }

            pub(crate) fn slots(&self, link: &$crate::Link) -> usize {
                match self {
                    $(Self::$variant(discipline, _) => Discipline::<H>::slots(&**discipline, link),)*
                }
            }

            #[inline]
            pub(crate) fn reads_labels(&self) -> bool {
                match self {
                    $(Self::$variant(discipline, _) => Discipline::<H>::reads_labels(&**discipline),)*
                }
            }

            pub(crate) fn join(&mut self, first: &Self) {
                $(if let (Self::$variant(discipline, _), Self::$variant(first, _)) = (&mut *self, first) {
                    Discipline::<H>::join(&mut **discipline, first);
                })*
            }

            #[inline]
            pub(crate) fn judge(&mut self, burst: &mut $crate::Burst<H>, queue: &mut Queue<H>) {
                match self {
                    $(Self::$variant(discipline, _) => discipline.judge(burst, queue),)*
                }
            }

            #[inline]
            pub(crate) fn may_bypass(&self, queue: &Queue<H>) -> bool {
                match self {
                    $(Self::$variant(discipline, _) => discipline.may_bypass(queue),)*
                }
            }

            /// Keeps the lanes `admitted`, whose handles are at the front of `burst`.
            #[inline(never)]
            pub(crate) fn store(&mut self, burst: &mut $crate::Burst<H>, admitted: u64, queue: &mut Queue<H>) {
                let packets = burst.take(admitted, queue.now);
                match self {
                    $(Self::$variant(discipline, _) => discipline.store(packets, queue),)*
                }
            }

            /// See [`serve`](crate::scheduler::serve).
            #[inline]
            pub(crate) fn serve<S>(
                &mut self,
                queue: &mut Queue<H>,
                most: $crate::Volume,
                state: S,
                send: impl FnMut(S, $crate::Packet<H>) -> S,
            ) -> ($crate::Volume, S) {
                match self {
                    $(Self::$variant(discipline, _) => $crate::scheduler::serve(&mut **discipline, queue, most, state, send),)*
                }
            }

            pub(crate) fn observe(&mut self, queue: &Queue<H>) -> AnyLaw {
                match self {
                    $(Self::$variant(discipline, _) => AnyLaw::$variant(discipline.observe(queue)),)*
                }
            }

            /// Ignores the law of another discipline, which a change of settings can leave in flight.
            pub(crate) fn tune(&mut self, law: &AnyLaw, queue: &mut Queue<H>) {
                $(if let (Self::$variant(discipline, _), AnyLaw::$variant(law)) = (&mut *self, law) {
                    discipline.tune(law, queue);
                })*
            }

            pub(crate) fn parameters(&self, queue: &Queue<H>) -> $crate::Parameters {
                match self {
                    $(Self::$variant(discipline, _) => discipline.parameters(queue),)*
                }
            }

            pub(crate) fn surrender(&mut self, queue: &mut Queue<H>) {
                match self {
                    $(Self::$variant(discipline, _) => discipline.surrender(queue),)*
                }
            }

            pub(crate) fn take_over(&mut self, previous: &mut Self) {
                $(if let (Self::$variant(discipline, _), Self::$variant(previous, _)) = (&mut *self, &mut *previous) {
                    Discipline::<H>::take_over(&mut **discipline, previous);
                })*
            }

            pub(crate) fn inherit(&mut self, previous: &mut Self, queue: &Queue<H>) {
                $(if let (Self::$variant(discipline, _), Self::$variant(previous, _)) = (&mut *self, &mut *previous) {
                    discipline.inherit(previous, queue);
                })*
            }
        }
    };
}

pub(crate) use register;

impl std::str::FromStr for DisciplineName {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        choose("discipline", text, Self::ALL.iter().map(|&name| (name.as_str(), name)))
    }
}

impl<'de> serde::Deserialize<'de> for DisciplineName {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        crate::units::from_text(deserializer, "the name of a discipline")
    }
}

impl std::fmt::Display for DisciplineName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.as_str())
    }
}
