//! Safe DPDK owners, header views, forwarding and the worker loop.
