/*
 * A router around DPDK's own scheduler, as a peer for the benchmark.
 *
 * It checks the IPv4 header, routes on rte_fib and hashes each flow to one of 1,024 pipes, in bursts
 * of 64. Given a number of hosts, it has a route and a pipe for each of those instead.
 * Port 0 receives and port 1 sends. The rates hold nothing back.
 */
#include <stdlib.h>

#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_fib.h>
#include <rte_hash_crc.h>
#include <rte_ip.h>
#include <rte_sched.h>

#define BURST 64
#define FLOW_PIPES 1024
#define FIRST_HOST RTE_IPV4(198, 18, 2, 0)
#define BYTES_PER_SECOND 12500000000ull
/* The scheduler prefetches across eight pipes at a time, and is faster when it never runs dry. */
#define BACKLOG 64

static uint32_t hosts;

static void require(int holds, const char *what)
{
	if (!holds)
		rte_exit(EXIT_FAILURE, "cannot %s\n", what);
}

static void start_port(uint16_t port, struct rte_mempool *pool)
{
	struct rte_eth_conf conf = {0};

	require(rte_eth_dev_configure(port, 1, 1, &conf) == 0 &&
			rte_eth_rx_queue_setup(port, 0, 1024, SOCKET_ID_ANY, NULL, pool) == 0 &&
			rte_eth_tx_queue_setup(port, 0, 1024, SOCKET_ID_ANY, NULL) == 0 &&
			rte_eth_dev_start(port) == 0,
		"start a port");
}

static struct rte_fib *make_fib(void)
{
	struct rte_fib_conf conf = {
		.type = RTE_FIB_DIR24_8,
		.max_routes = 16 + 2 * hosts,
		.dir24_8 = {.nh_sz = hosts ? RTE_FIB_DIR24_8_4B : RTE_FIB_DIR24_8_2B, .num_tbl8 = 1024},
	};
	struct rte_fib *fib = rte_fib_create("fib", SOCKET_ID_ANY, &conf);

	require(fib != NULL && rte_fib_add(fib, FIRST_HOST, 24, 1) == 0, "make the FIB");
	for (uint32_t host = 0; host < hosts; host++)
		require(rte_fib_add(fib, FIRST_HOST + host, 32, host + 1) == 0, "add a host");
	return fib;
}

static struct rte_sched_port *make_scheduler(void)
{
	uint32_t pipes = hosts ? rte_align32pow2(hosts) : FLOW_PIPES;
	struct rte_sched_pipe_params pipe = {
		.tb_rate = BYTES_PER_SECOND / 8,
		.tb_size = 1000000,
		.tc_period = 40,
		.tc_ov_weight = 1,
		.wrr_weights = {1, 1, 1, 1},
		.tc_rate[RTE_SCHED_TRAFFIC_CLASS_BE] = BYTES_PER_SECOND / 8,
	};
	struct rte_sched_subport_profile_params profile = {
		.tb_rate = BYTES_PER_SECOND,
		.tb_size = 1000000,
		.tc_period = 10,
	};
	/* Only the best-effort class has queues, which keeps the working set small. */
	struct rte_sched_subport_params subport = {
		.n_pipes_per_subport_enabled = pipes,
		.qsize[RTE_SCHED_TRAFFIC_CLASS_BE] = hosts ? 8 : 64,
		.pipe_profiles = &pipe,
		.n_pipe_profiles = 1,
		.n_max_pipe_profiles = 1,
	};
	struct rte_sched_port_params params = {
		.name = "out",
		.rate = BYTES_PER_SECOND,
		.mtu = 1522,
		.frame_overhead = RTE_SCHED_FRAME_OVERHEAD_DEFAULT,
		.n_subports_per_port = 1,
		.subport_profiles = &profile,
		.n_subport_profiles = 1,
		.n_max_subport_profiles = 1,
		.n_pipes_per_subport = pipes,
	};
	struct rte_sched_port *scheduler;

	for (int class = 0; class < RTE_SCHED_TRAFFIC_CLASSES_PER_PIPE; class++)
		profile.tc_rate[class] = BYTES_PER_SECOND;
	scheduler = rte_sched_port_config(&params);
	require(scheduler != NULL && rte_sched_subport_config(scheduler, 0, &subport, 0) == 0, "make the scheduler");
	for (uint32_t index = 0; index < pipes; index++)
		require(rte_sched_pipe_config(scheduler, 0, index, 0) == 0, "make a pipe");
	return scheduler;
}

static struct rte_ipv4_hdr *ip_of(struct rte_mbuf *mbuf)
{
	return rte_pktmbuf_mtod_offset(mbuf, struct rte_ipv4_hdr *, sizeof(struct rte_ether_hdr));
}

/* Rewrites and classifies a burst in place. Returns how many packets are left. */
static unsigned route(struct rte_fib *fib, struct rte_sched_port *scheduler, struct rte_mbuf **mbufs, unsigned count)
{
	static const uint8_t macs[12] = {2, 0, 0, 0, 1, 1, 2, 0, 0, 0, 0, 2};
	uint32_t destinations[BURST];
	uint64_t hops[BURST];
	unsigned kept = 0;

	for (unsigned i = 0; i < count; i++)
		destinations[i] = rte_be_to_cpu_32(ip_of(mbufs[i])->dst_addr);
	rte_fib_lookup_bulk(fib, destinations, hops, count);
	for (unsigned i = 0; i < count; i++) {
		struct rte_ipv4_hdr *ip = ip_of(mbufs[i]);
		uint32_t flow, sum;
		uint64_t addresses;

		if (hops[i] == 0 || ip->version_ihl != RTE_IPV4_VHL_DEF || ip->time_to_live <= 1 ||
		    rte_raw_cksum(ip, sizeof(*ip)) != 0xffff) {
			rte_pktmbuf_free(mbufs[i]);
			continue;
		}
		ip->time_to_live--;
		sum = rte_be_to_cpu_16(ip->hdr_checksum) + 0x0100;
		ip->hdr_checksum = rte_cpu_to_be_16(sum + (sum >= 0xffff));
		memcpy(rte_pktmbuf_mtod(mbufs[i], void *), macs, sizeof(macs));
		memcpy(&addresses, (uint8_t *)ip + offsetof(struct rte_ipv4_hdr, src_addr), sizeof(addresses));
		memcpy(&flow, ip + 1, sizeof(flow));
		flow = hosts ? hops[i] - 1 : rte_hash_crc_8byte(addresses, flow) % FLOW_PIPES;
		rte_sched_port_pkt_write(scheduler, mbufs[i], 0, flow, RTE_SCHED_TRAFFIC_CLASS_BE, 0, RTE_COLOR_GREEN);
		mbufs[kept++] = mbufs[i];
	}
	return kept;
}

int main(int argc, char **argv)
{
	struct rte_mbuf *mbufs[BURST];
	struct rte_sched_port *scheduler;
	struct rte_mempool *pool;
	struct rte_fib *fib;
	int queued = 0;

	require(rte_eal_init(argc, argv) >= 0, "start DPDK");
	hosts = atoi(argv[argc - 1]);
	pool = rte_pktmbuf_pool_create("pool", 32767 + hosts, 512, 0, RTE_MBUF_DEFAULT_BUF_SIZE, SOCKET_ID_ANY);
	require(pool != NULL, "make the pool");
	fib = make_fib();
	scheduler = make_scheduler();
	start_port(0, pool);
	start_port(1, pool);

	for (;;) {
		unsigned count = route(fib, scheduler, mbufs, rte_eth_rx_burst(0, 0, mbufs, BURST));
		unsigned sent;

		queued += rte_sched_port_enqueue(scheduler, mbufs, count);
		if (queued <= BACKLOG)
			continue;
		count = rte_sched_port_dequeue(scheduler, mbufs, BURST);
		queued -= count;
		sent = rte_eth_tx_burst(1, 0, mbufs, count);
		rte_pktmbuf_free_bulk(mbufs + sent, count - sent);
	}
}
