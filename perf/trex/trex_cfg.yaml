# TRex's port file for configs/generator.toml. Change the PCI addresses and the cores.
# Port 0 is cabled to the router's `lan`, and port 1 to its `wan`. With MACs here, TRex sends no ARP.
- version: 2
  port_limit: 2
  interfaces: ["01:00.0", "01:00.1"]
  port_info:
    - src_mac: "02:00:00:00:00:01"
      dest_mac: "02:00:00:00:00:fe"
    - src_mac: "02:00:00:00:01:01"
      dest_mac: "02:00:00:00:01:fe"
  platform:
    master_thread_id: 0
    latency_thread_id: 1
    dual_if:
      - socket: 0
        threads: [2, 3]
