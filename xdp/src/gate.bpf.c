/* Gives an interface's frames to the router while its heartbeat lasts, and otherwise to Linux. */

#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_helpers.h>

/*
 * `Gate` in gate.rs. Each release takes this map and the next over from the release before it,
 * so another layout needs another name.
 */
struct gate {
	__u64 deadline_ns;
	__u32 peer;
	__u32 for_the_router[29];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct gate);
} fairway_gate1 SEC(".maps");

/* The frames that were left to Linux. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} fairway_passed SEC(".maps");

/* By receive queue. Linux removes a socket when it closes. */
struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1024);
	__type(key, __u32);
	__type(value, __u32);
} fairway_sockets SEC(".maps");

SEC("xdp")
int fairway_xdp(struct xdp_md *frame)
{
	__u32 first = 0;
	struct gate *gate = bpf_map_lookup_elem(&fairway_gate1, &first);
	__u64 *passed;

	if (gate && bpf_ktime_get_coarse_ns() < gate->deadline_ns &&
	    bpf_redirect_map(&fairway_sockets, frame->rx_queue_index, XDP_PASS) == XDP_REDIRECT)
		return XDP_REDIRECT;
	passed = bpf_map_lookup_elem(&fairway_passed, &first);
	if (passed)
		*passed += 1;
	return XDP_PASS;
}

/* The kernel's path. Unlike XDP's own redirect, this works between any two drivers. */
SEC("tc")
int fairway_wire(struct __sk_buff *frame)
{
	__u32 first = 0;
	struct gate *gate = bpf_map_lookup_elem(&fairway_gate1, &first);

	return gate && gate->peer ? bpf_redirect(gate->peer, 0) : TC_ACT_UNSPEC;
}

char LICENSE[] SEC("license") = "Apache-2.0";
