#define _GNU_SOURCE
/* For the bonding calls that DPDK 23.11 renamed. */
#define ALLOW_EXPERIMENTAL_API
#include "shim.h"

#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include <rte_cycles.h>
#include <rte_errno.h>
#include <rte_eth_bond.h>
#include <rte_eth_bond_8023ad.h>
#include <rte_log.h>
#include <rte_mbuf_pool_ops.h>
#include <rte_timer.h>

#if RTE_VERSION < RTE_VERSION_NUM(23, 11, 0, 0)
#define rte_eth_bond_active_members_get rte_eth_bond_active_slaves_get
#define rte_eth_bond_member_add rte_eth_bond_slave_add
#define rte_eth_bond_member_remove rte_eth_bond_slave_remove
#define rte_eth_bond_8023ad_member_info rte_eth_bond_8023ad_slave_info
#endif

int fw_errno(void)
{
	return rte_errno;
}

uint64_t fw_cycles(void)
{
	return rte_get_tsc_cycles();
}

static void (*log_sink)(uint32_t, const char *, size_t);

static ssize_t log_write(void *cookie __rte_unused, const char *text, size_t len)
{
	log_sink(rte_log_cur_msg_loglevel(), text, len);
	return len;
}

int fw_log_to(void (*sink)(uint32_t, const char *, size_t))
{
	FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = log_write});

	log_sink = sink;
	return stream == NULL ? -1 : rte_openlog_stream(stream);
}

int fw_port_of(const char *name)
{
	struct rte_eth_dev_info info;
	uint16_t port;

	RTE_ETH_FOREACH_DEV(port) {
		if (rte_eth_dev_info_get(port, &info) == 0 && strcmp(rte_dev_name(info.device), name) == 0)
			return port;
	}
	return -1;
}

int64_t fw_link_speed(uint16_t port)
{
	struct rte_eth_link link;

	if (rte_eth_link_get_nowait(port, &link) != 0)
		return 0;
	if (link.link_status == RTE_ETH_LINK_DOWN)
		return -1;
	return link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
}

uint32_t fw_max_speed(uint16_t port)
{
	static const uint32_t speeds[] = {
		400000, 200000, 100000, 56000, 50000, 40000, 25000, 20000, 10000, 5000, 2500, 1000, 100, 10,
	};
	struct rte_eth_dev_info info;

	if (rte_eth_dev_info_get(port, &info) != 0)
		return 0;
	for (size_t i = 0; i < RTE_DIM(speeds); i++) {
		if (info.speed_capa & rte_eth_speed_bitflag(speeds[i], RTE_ETH_LINK_FULL_DUPLEX))
			return speeds[i];
	}
	return 0;
}

static atomic_bool failed[RTE_MAX_ETHPORTS];

static int note_failure(uint16_t port, enum rte_eth_event_type event __rte_unused,
			void *argument __rte_unused, void *answer __rte_unused)
{
	failed[port] = true;
	return 0;
}

int fw_watch_failures(void)
{
	static const enum rte_eth_event_type events[] = {
		RTE_ETH_EVENT_INTR_RESET, RTE_ETH_EVENT_INTR_RMV, RTE_ETH_EVENT_RECOVERY_FAILED,
	};
	int code = 0;

	for (size_t i = 0; i < RTE_DIM(events) && code == 0; i++)
		code = rte_eth_dev_callback_register(RTE_ETH_ALL, events[i], note_failure, NULL);
	return code;
}

bool fw_take_failure(uint16_t port)
{
	return atomic_exchange(&failed[port], false);
}

static void run_timer(struct rte_timer *timer)
{
	timer->f(timer, timer->arg);
}

void fw_run_timers(void)
{
	unsigned lcores[] = {rte_get_main_lcore(), rte_lcore_id()};

	/* It does nothing until a driver has set up the timers, whose default set is number 0. */
	if (rte_lcore_id() != LCORE_ID_ANY)
		rte_timer_alt_manage(0, lcores, RTE_DIM(lcores), run_timer);
}

static int keep_page(const struct rte_memseg_list *list, const struct rte_memseg *page,
		     void *argument __rte_unused)
{
	if (!list->external)
		((struct rte_memseg *)(uintptr_t)page)->flags |= RTE_MEMSEG_FLAG_DO_NOT_FREE;
	return 0;
}

void fw_keep_pages(void)
{
	rte_memseg_walk(keep_page, NULL);
}

int fw_bond_create(const char *name, int node)
{
	return rte_eth_bond_create(name, BONDING_MODE_8023AD, RTE_MAX(node, 0));
}

int fw_bond_add(uint16_t bond, uint16_t member)
{
	return rte_eth_bond_member_add(bond, member);
}

int fw_bond_remove(uint16_t bond, uint16_t member)
{
	return rte_eth_bond_member_remove(bond, member);
}

bool fw_bond_distributes(uint16_t bond, uint16_t member)
{
	struct rte_eth_bond_8023ad_member_info info;

	return rte_eth_bond_8023ad_member_info(bond, member, &info) == 0 &&
	       (info.actor_state & STATE_DISTRIBUTING);
}

uint16_t fw_bond_tx_burst(uint16_t bond, uint16_t queue, struct rte_mbuf **mbufs,
			  const uint32_t *hashes, uint16_t count)
{
	uint16_t members[RTE_MAX_ETHPORTS] = {0}, distributing = 0, unsent = 0;
	int active;

	/* The bond sends its LACP frames at each burst, even an empty one. */
	rte_eth_tx_burst(bond, queue, mbufs, 0);
	if (count == 0)
		return 0;
	/* These calls take no lock: they read what the bond's own transmit function reads. */
	active = rte_eth_bond_active_members_get(bond, members, RTE_DIM(members));
	for (int i = 0; i < active; i++) {
		if (fw_bond_distributes(bond, members[i]))
			members[distributing++] = members[i];
	}
	if (distributing == 0)
		return 0;

	/* Each member's packets are gathered behind those that the members before it refused. */
	struct rte_mbuf *waiting[count];

	for (uint16_t member = 0; member < distributing; member++) {
		struct rte_mbuf **own = waiting + unsent;
		uint16_t offered = 0, taken;

		for (uint16_t i = 0; i < count; i++) {
			if (((uint64_t)hashes[i] * distributing) >> 32 == member)
				own[offered++] = mbufs[i];
		}
		if (offered == 0)
			continue;
		taken = rte_eth_tx_burst(members[member], queue, own, offered);
		memmove(own, own + taken, (offered - taken) * sizeof(*own));
		unsent += offered - taken;
	}
	memcpy(mbufs + count - unsent, waiting, unsent * sizeof(*mbufs));
	return count - unsent;
}

uint16_t fw_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t max)
{
	return rte_eth_rx_burst(port, queue, mbufs, max);
}

uint16_t fw_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}

static void unmap(struct rte_mempool_memhdr *chunk, void *opaque __rte_unused)
{
	munmap(chunk->addr, chunk->len);
}

static int populate_packed(struct rte_mempool *pool)
{
	size_t object = pool->header_size + pool->elt_size + pool->trailer_size;
	size_t len = RTE_ALIGN_CEIL((pool->size + 1) * object, RTE_PGSIZE_2M);
	void *memory = mmap(NULL, len, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	int code;

	if (memory == MAP_FAILED)
		return -errno;
	madvise(memory, len, MADV_HUGEPAGE);
	code = rte_mempool_populate_iova(pool, memory, RTE_BAD_IOVA, len, unmap, NULL);
	if (code < 0)
		munmap(memory, len);
	return code;
}

struct rte_mempool *fw_pool_create(const char *name, unsigned buffers, unsigned cache, uint16_t room,
				   int node, int packed)
{
	struct rte_pktmbuf_pool_private private = {.mbuf_data_room_size = room};
	unsigned size = sizeof(struct rte_mbuf) + room, flags = packed ? RTE_MEMPOOL_F_NO_IOVA_CONTIG : 0;
	struct rte_mempool *pool;
	int code;

	/* A buffer that fills a page with its header is meant to keep to that page. */
	if (size + RTE_CACHE_LINE_SIZE == RTE_PGSIZE_4K)
		flags |= RTE_MEMPOOL_F_NO_SPREAD;
	pool = rte_mempool_create_empty(name, buffers, size, cache, sizeof(private), node, flags);
	if (pool == NULL)
		return NULL;
	/* Last in, first out: the buffers in use are then as few as the queues need, and warm. */
	code = packed ? rte_mempool_set_ops_byname(pool, "stack", NULL) : -1;
	if (code < 0)
		code = rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL);
	if (code == 0) {
		rte_pktmbuf_pool_init(pool, &private);
		code = packed ? populate_packed(pool) : rte_mempool_populate_default(pool);
	}
	if (code < 0) {
		rte_mempool_free(pool);
		rte_errno = -code;
		return NULL;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	return pool;
}

void fw_pool_span(struct rte_mempool *pool, size_t *start, size_t *end)
{
	struct rte_mempool_memhdr *chunk;

	*start = SIZE_MAX;
	*end = 0;
	STAILQ_FOREACH(chunk, &pool->mem_list, next) {
		*start = RTE_MIN(*start, (size_t)chunk->addr);
		*end = RTE_MAX(*end, (size_t)chunk->addr + chunk->len);
	}
	*start = RTE_ALIGN_FLOOR(*start, RTE_PGSIZE_4K);
	*end = RTE_ALIGN_CEIL(*end, RTE_PGSIZE_4K);
}

int fw_mbuf_alloc(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count)
{
	return rte_pktmbuf_alloc_bulk(pool, mbufs, count);
}

struct rte_mbuf *fw_mbuf_of_length(struct rte_mempool *pool, size_t len)
{
	struct rte_mbuf *mbuf = rte_pktmbuf_alloc(pool);

	if (mbuf != NULL)
		mbuf->pkt_len = mbuf->data_len = RTE_MIN(len, (size_t)rte_pktmbuf_tailroom(mbuf));
	return mbuf;
}

void fw_mbuf_free(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}

int fw_mbuf_chain(struct rte_mbuf *head, struct rte_mbuf *tail)
{
	return rte_pktmbuf_chain(head, tail);
}

int fw_mbuf_linearize(struct rte_mbuf *mbuf)
{
	return rte_pktmbuf_linearize(mbuf);
}
