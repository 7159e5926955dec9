/* What bindgen cannot reach: inline functions, macros, and types that differ between releases. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_mbuf.h>
#include <rte_mbuf_dyn.h>
#include <rte_version.h>

/* Rust checks its view of an mbuf against these. */
enum fw_mbuf_offset {
	FW_MBUF_BUF_ADDR = offsetof(struct rte_mbuf, buf_addr),
	FW_MBUF_DATA_OFF = offsetof(struct rte_mbuf, data_off),
	FW_MBUF_OL_FLAGS = offsetof(struct rte_mbuf, ol_flags),
	FW_MBUF_PKT_LEN = offsetof(struct rte_mbuf, pkt_len),
	FW_MBUF_DATA_LEN = offsetof(struct rte_mbuf, data_len),
	FW_MBUF_BUF_LEN = offsetof(struct rte_mbuf, buf_len),
	FW_MBUF_SIZE = sizeof(struct rte_mbuf),
	/* What a pool keeps in front of each. */
	FW_OBJECT_HEADER = RTE_CACHE_LINE_ROUNDUP(sizeof(struct rte_mempool_objhdr)),
};

static const uint64_t FW_RX_OFFLOAD_SCATTER = RTE_ETH_RX_OFFLOAD_SCATTER;
static const uint64_t FW_RX_OFFLOAD_VLAN_FILTER = RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
static const uint32_t FW_DEV_INTR_RMV = RTE_ETH_DEV_INTR_RMV;
static const uint64_t FW_TX_OFFLOAD_FAST_FREE = RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE;
static const uint64_t FW_RSS_FLOWS = RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_SCTP;

int fw_errno(void);
uint64_t fw_cycles(void);

/* Sends each of DPDK's log messages to `sink` instead of stderr and syslog. */
int fw_log_to(void (*sink)(uint32_t level, const char *text, size_t len));

/* The first Ethernet port of the device called `name`, or -1. */
int fw_port_of(const char *name);
/* The link's speed in Mbit/s, 0 if that is not known, or -1 if the link is down. */
int64_t fw_link_speed(uint16_t port);
/* The highest speed in Mbit/s that the port can run at, or 0 if that is not known. */
uint32_t fw_max_speed(uint16_t port);

/* Starts to note each port that asks for a reset, or is removed. */
int fw_watch_failures(void);
/* Whether that has happened to the port since the last call. */
bool fw_take_failure(uint16_t port);
/* Runs the drivers' timers that are due, those that the main lcore set and the caller's own. */
void fw_run_timers(void);

/* Keeps each huge page that DPDK now has until the process ends. */
void fw_keep_pages(void);

/* An LACP bond. Returns its port, or a negative errno. */
int fw_bond_create(const char *name, int node);
int fw_bond_add(uint16_t bond, uint16_t member);
int fw_bond_remove(uint16_t bond, uint16_t member);
/* Whether LACP lets the member carry traffic. */
bool fw_bond_distributes(uint16_t bond, uint16_t member);
/*
 * As fw_tx_burst, but each packet goes to the member that its hash picks. Those that were not taken
 * end up last in `mbufs`, with each member's still in order.
 */
uint16_t fw_bond_tx_burst(uint16_t bond, uint16_t queue, struct rte_mbuf **mbufs,
			  const uint32_t *hashes, uint16_t count);

uint16_t fw_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t max);
uint16_t fw_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);

/*
 * As rte_pktmbuf_pool_create. A `packed` pool is no good for DMA: it lies outside DPDK's memory, on
 * transparent huge pages, and its buffers cross pages.
 */
struct rte_mempool *fw_pool_create(const char *name, unsigned buffers, unsigned cache, uint16_t room,
				   int node, int packed);

/* The addresses between which all its buffers lie, in whole pages. */
void fw_pool_span(struct rte_mempool *pool, size_t *start, size_t *end);

/* As rte_pktmbuf_alloc_bulk. */
int fw_mbuf_alloc(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count);
/* An mbuf that claims `len` bytes, or as many as it holds. NULL if the pool is empty. */
struct rte_mbuf *fw_mbuf_of_length(struct rte_mempool *pool, size_t len);
void fw_mbuf_free(struct rte_mbuf *mbuf);
int fw_mbuf_chain(struct rte_mbuf *head, struct rte_mbuf *tail);
int fw_mbuf_linearize(struct rte_mbuf *mbuf);
