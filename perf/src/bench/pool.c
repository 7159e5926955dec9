/*
 * Preloaded into a peer, this lays its pools out as Fairway does for virtual devices: packed, on
 * transparent huge pages. What then differs between the two is the forwarding work alone.
 */
#include <errno.h>
#include <sys/mman.h>

#include <rte_mempool.h>

#define HUGE_PAGE (2ul << 20)

int rte_mempool_populate_default(struct rte_mempool *pool)
{
	size_t object = pool->header_size + pool->elt_size + pool->trailer_size;
	size_t len = (pool->size + 1) * object;
	char *memory = mmap(NULL, len + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (memory == MAP_FAILED)
		return -ENOMEM;
	memory = RTE_PTR_ALIGN_CEIL(memory, HUGE_PAGE);
	madvise(memory, len, MADV_HUGEPAGE);
	pool->flags |= RTE_MEMPOOL_F_NO_IOVA_CONTIG;
	return rte_mempool_populate_iova(pool, memory, RTE_BAD_IOVA, len, NULL, NULL);
}
