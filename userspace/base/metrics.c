#include "base/metrics.h"

#include <string.h>

#define SLOT_COUNT 256

static _Alignas(CACHE_LINE_BYTES) _Atomic int64_t cells[METRICS_SHARDS][SLOT_COUNT];
static struct metric *first;
static unsigned slots_used;

void metric_register(struct metric *metric)
{
	struct metric **place = &first;

	assert(slots_used < SLOT_COUNT);
	metric->slot = slots_used++;
	while (*place && strcmp((*place)->name, metric->name) <= 0)
		place = &(*place)->next;
	metric->next = *place;
	*place = metric;
}

unsigned metrics_shard(void)
{
	static atomic_uint threads_seen;
	static __thread unsigned thread_number;

	if (!thread_number)
		thread_number = atomic_fetch_add(&threads_seen, 1) + 1;
	return thread_number % METRICS_SHARDS;
}

void metric_add(const struct metric *metric, int64_t amount)
{
	atomic_fetch_add_explicit(&cells[metrics_shard()][metric->slot], amount,
				  memory_order_relaxed);
}

int64_t metric_read(const struct metric *metric)
{
	int64_t sum = 0;

	for (size_t i = 0; i < METRICS_SHARDS; i++)
		sum += atomic_load_explicit(&cells[i][metric->slot], memory_order_relaxed);
	return sum;
}

const struct metric *metrics_first(void)
{
	return first;
}
