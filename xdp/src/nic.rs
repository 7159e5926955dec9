//! A network interface, by the ioctls of netdevice(7) and of ethtool.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use nix::net::if_::if_nametoindex;

use crate::{cannot, checked};

// From <linux/ethtool.h>.
const GET_DRIVER: u32 = 0x03;
const GET_RINGS: u32 = 0x10;
const GET_PAUSES: u32 = 0x12;
const GET_STRINGS: u32 = 0x1b;
const GET_STRING_COUNT: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;
const FEATURE_NAMES: u32 = 4;
const WORDS_IN_NAME: usize = 8;
/// More than the longest structure of a fixed size, `ethtool_drvinfo`, has.
const FIXED_WORDS: usize = 64;

/// An interface in the network namespace of the thread that opened it.
#[derive(Debug)]
pub struct Nic {
    name: String,
    index: u32,
    /// Any socket takes these ioctls.
    socket: UnixDatagram,
}

/// How many queues an interface has in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Channels {
    /// To receive on.
    pub rx: u32,
    /// To send on.
    pub tx: u32,
    /// The most pairs that `ethtool -L combined` could give it.
    pub max_combined: u32,
}

fn text(words: &[u32]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_ne_bytes());
    bytes.take_while(|&byte| byte != 0).map(char::from).collect()
}

impl Nic {
    /// Above this, Intel's drivers refuse to run an XDP program. Other drivers stop a little later.
    pub const USUAL_MAX_MTU: u32 = 3046;

    /// Changes nothing, and needs no privilege.
    pub fn named(name: &str) -> io::Result<Self> {
        let index = if_nametoindex(name).map_err(cannot(format!("find the interface {name}")))?;
        Ok(Self { name: name.to_owned(), index, socket: UnixDatagram::unbound()? })
    }

    /// Every interface of this network namespace.
    pub fn all() -> io::Result<Vec<Self>> {
        let all = nix::net::if_::if_nameindex()?;
        Ok(all.iter().filter_map(|own| Self::named(own.name().to_str().ok()?).ok()).collect())
    }

    /// Its name when it was opened.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Linux's number for it.
    pub fn index(&self) -> u32 {
        self.index
    }

    /// # Safety
    ///
    /// `argument` must put into the request what the ioctl `what` reads.
    unsafe fn ask(
        &self,
        what: libc::Ioctl,
        argument: impl FnOnce(&mut libc::ifreq),
    ) -> io::Result<libc::ifreq> {
        let fd = self.socket.as_raw_fd();
        // SAFETY: zeros are a valid `ifreq`. The first call fills in the name, which the second goes by.
        unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            request.ifr_ifru.ifru_ifindex = self.index.cast_signed();
            checked(libc::ioctl(fd, libc::SIOCGIFNAME, &raw mut request))?;
            argument(&mut request);
            checked(libc::ioctl(fd, what, &raw mut request)).map(|_| request)
        }
    }

    /// Its Ethernet address. Fails if it is not an Ethernet.
    pub fn mac(&self) -> io::Result<[u8; 6]> {
        // SAFETY: it reads nothing, and fills this member.
        let address = unsafe { self.ask(libc::SIOCGIFHWADDR, |_| {})?.ifr_ifru.ifru_hwaddr };
        if address.sa_family != libc::ARPHRD_ETHER {
            return Err(io::Error::other(format!("{} is not an Ethernet", self.name)));
        }
        Ok(std::array::from_fn(|at| address.sa_data[at] as u8))
    }

    /// The longest payload that it carries.
    pub fn mtu(&self) -> io::Result<u32> {
        // SAFETY: it reads nothing, and fills this member.
        Ok(unsafe { self.ask(libc::SIOCGIFMTU, |_| {})?.ifr_ifru.ifru_mtu }.cast_unsigned())
    }

    pub(crate) fn set_mtu(&self, mtu: u32) -> io::Result<()> {
        // SAFETY: this is the member that it reads.
        unsafe { self.ask(libc::SIOCSIFMTU, |own| own.ifr_ifru.ifru_mtu = mtu.cast_signed()) }
            .map(drop)
            .map_err(cannot(format!("give {} an MTU of {mtu}", self.name)))
    }

    fn flags(&self) -> io::Result<libc::c_int> {
        // SAFETY: it reads nothing, and fills this member.
        Ok(unsafe { self.ask(libc::SIOCGIFFLAGS, |_| {})?.ifr_ifru.ifru_flags }.into())
    }

    /// `flag` is one of the `IFF_` constants.
    pub(crate) fn has_flag(&self, flag: libc::c_int) -> io::Result<bool> {
        Ok(self.flags()? & flag != 0)
    }

    pub(crate) fn set_flag(&self, flag: libc::c_int, is_on: bool) -> io::Result<()> {
        let flags = (self.flags()? & !flag | if is_on { flag } else { 0 }) as libc::c_short;
        // SAFETY: this is the member that it reads.
        unsafe { self.ask(libc::SIOCSIFFLAGS, |own| own.ifr_ifru.ifru_flags = flags) }
            .map(drop)
            .map_err(cannot(format!("set the flags of {}", self.name)))
    }

    /// Makes the ethtool request that begins with `head`, and returns the answer.
    ///
    /// # Safety
    ///
    /// Neither may be longer than `words`.
    unsafe fn ethtool(&self, head: &[u32], words: usize) -> io::Result<Vec<u32>> {
        let mut all = head.to_vec();
        all.resize(words, 0);
        let data = all.as_mut_ptr().cast();
        // SAFETY: the caller has made room.
        unsafe { self.ask(libc::SIOCETHTOOL, |own| own.ifr_ifru.ifru_data = data) }.map(|_| all)
    }

    /// The answer to a request whose structure has a fixed size, if the driver has one.
    fn setting(&self, command: u32) -> Option<Vec<u32>> {
        // SAFETY: see `FIXED_WORDS`.
        unsafe { self.ethtool(&[command], FIXED_WORDS) }.ok()
    }

    /// The name of its driver in Linux.
    pub fn driver(&self) -> String {
        self.setting(GET_DRIVER).map(|words| text(&words[1..][..WORDS_IN_NAME])).unwrap_or_default()
    }

    /// One each way, if the driver does not say.
    pub fn channels(&self) -> Channels {
        let words = self.setting(GET_CHANNELS).unwrap_or_else(|| vec![0; FIXED_WORDS]);
        let (max_combined, rx, tx, combined) = (words[4], words[5], words[6], words[8]);
        Channels { rx: (rx + combined).max(1), tx: (tx + combined).max(1), max_combined }
    }

    /// The buffers in each of the NIC's own receive rings. Zero if it has none.
    pub fn rx_ring(&self) -> usize {
        self.setting(GET_RINGS).map_or(0, |words| words[5] as usize)
    }

    /// Whether it sends or obeys pause frames.
    pub fn has_pauses(&self) -> bool {
        self.setting(GET_PAUSES).is_some_and(|words| words[2] != 0 || words[3] != 0)
    }

    /// The frames that it or its driver had no room for, by Linux's count.
    pub fn rx_missed(&self) -> Option<u64> {
        let all = std::fs::read_to_string("/proc/thread-self/net/dev").ok()?;
        let mut lines = all.lines().filter_map(|line| line.trim_start().split_once(':'));
        let (_, counts) = lines.find(|&(name, _)| name == self.name)?;
        // After bytes, packets and errors come `drop` and `fifo`.
        counts.split_whitespace().skip(3).take(2).map(|count| count.parse::<u64>().ok()).sum()
    }

    /// The kernel's name for each feature, in the order of their bits.
    fn feature_names(&self) -> io::Result<Vec<String>> {
        // SAFETY: each request has room for its answer. The kernel's list of features is fixed.
        let words = unsafe {
            let count = self.ethtool(&[GET_STRING_COUNT, 0, 1 << FEATURE_NAMES, 0], 5)?[4];
            self.ethtool(&[GET_STRINGS, FEATURE_NAMES, count], 3 + count as usize * WORDS_IN_NAME)?
        };
        Ok(words[3..].chunks(WORDS_IN_NAME).map(text).collect())
    }

    /// Those of `names` that are on, each as the bit of its place in that list.
    pub(crate) fn features_on(&self, names: &[&str]) -> io::Result<u32> {
        let known = self.feature_names()?;
        let blocks = known.len().div_ceil(32);
        // SAFETY: the answer has four words for each block, of which the third is `active`.
        let words = unsafe { self.ethtool(&[GET_FEATURES, blocks as u32], 2 + 4 * blocks) }?;
        let is_on = |name: &&str| {
            let bit = known.iter().position(|own| own == name);
            bit.is_some_and(|bit| words[2 + bit / 32 * 4 + 2] >> (bit % 32) & 1 == 1)
        };
        Ok(names.iter().enumerate().map(|(at, name)| u32::from(is_on(name)) << at).sum())
    }

    /// Asks for those of `names` that `chosen` has a bit for. The driver may keep some as they are.
    pub(crate) fn set_features(&self, names: &[&str], chosen: u32, is_on: bool) -> io::Result<()> {
        if chosen == 0 {
            return Ok(());
        }
        let known = self.feature_names()?;
        let blocks = known.len().div_ceil(32);
        let mut request = [vec![SET_FEATURES, blocks as u32], vec![0; 2 * blocks]].concat();
        let wanted = names.iter().enumerate().filter(|(at, _)| chosen >> at & 1 == 1);
        for bit in wanted.filter_map(|(_, name)| known.iter().position(|own| own == name)) {
            // Each block is `valid`, and then `requested`.
            request[2 + bit / 32 * 2] |= 1 << (bit % 32);
            request[3 + bit / 32 * 2] |= u32::from(is_on) << (bit % 32);
        }
        // SAFETY: the kernel reads just this much.
        unsafe { self.ethtool(&request, request.len()) }
            .map(drop)
            .map_err(cannot(format!("set the offloads of {}", self.name)))
    }
}
