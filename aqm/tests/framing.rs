//! What a frame is charged, under CAKE's keywords.

use aqm::{EgressConfig, Medium, Rate};

const ETHERNET: Medium = Medium::Ethernet(Rate(1_000_000));

fn charges(settings: &str) -> Result<[u16; 2], String> {
    let config: EgressConfig = toml::from_str(settings).map_err(|error| error.to_string())?;
    config.check(ETHERNET).map_err(|invalid| invalid.to_string())?;
    // IP packets of 46 and 1500 bytes.
    Ok([60, 1514].map(|len| config.link(ETHERNET).charge(len)))
}

#[test]
fn each_keyword_charges_what_cake_does_for_the_same_ip_packet() {
    for (settings, expected) in [
        ("", [84, 1538]),
        ("framing = 'ethernet'", [84, 1538]),
        ("framing = 'ethernet ether-vlan ether-vlan'", [92, 1546]),
        ("framing = 'raw'", [60, 1514]),
        ("framing = 'docsis'", [64, 1518]),
        ("framing = 'pppoe-ptm'", [78, 1554]),
        ("framing = 'PPPoE_PTM'\noverhead = 16", [78, 1554]),
        ("framing = 'bridged-ptm noatm'", [68, 1522]),
        ("framing = 'pppoa-vcmux'", [106, 1696]),
        ("framing = 'conservative'", [106, 1749]),
        ("framing = 'atm'\noverhead = -12", [53, 1696]),
        ("overhead = -4\nmpu = 0", [56, 1510]),
        ("overhead = -64\nmpu = 0", [1, 1450]),
    ] {
        assert_eq!(charges(settings), Ok(expected), "{settings}");
    }
    let simulated: EgressConfig = toml::from_str("framing = 'pppoe-ptm'").unwrap();
    assert_eq!(simulated.link(Medium::Ideal(Rate(1_000_000))).charge(1500), 1554);
}

#[test]
fn a_conflict_is_refused_with_its_cure() {
    for (settings, expected) in [
        ("framing = 'pppoe-ptm'\noverhead = 30", "`framing` makes it 16\nleave `overhead` out"),
        ("framing = 'docsis'\nmpu = 84", "leave `mpu` out"),
        ("framing = 'docsis ethernet'", "keep one of them"),
        ("framing = 'ether-vlan'", "name the link too"),
        ("framing = 'pppoe-pmt'", "did you mean \"pppoe-ptm\""),
        ("framing = ''", "has 0 keywords"),
        ("overhead = -65", "from -64 to 512"),
        ("overhead = 65532", "from -64 to 512"),
        ("diffserv = 'diffserv8'", "diffserv4"),
    ] {
        let error = charges(settings).unwrap_err();
        assert!(error.contains(expected), "{settings}: {error}");
    }
}
