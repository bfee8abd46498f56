#include "zone/traffic.h"

#include <stdlib.h>

#define CACHE_LINE_BYTES 64
#define COUNTER_COUNT (sizeof(struct traffic_totals) / sizeof(uint64_t))
#define COUNTER(member) (offsetof(struct traffic_totals, member) / sizeof(uint64_t))

const uint32_t traffic_latency_bounds_us[TRAFFIC_LATENCY_BOUNDS] = {
	100, 500, 1000, 5000, 10000, 25000, 50000, 100000, 250000, 1000000, 2500000, 10000000,
};

/* A struct traffic_totals that one worker writes. */
struct shard {
	_Alignas(CACHE_LINE_BYTES) _Atomic uint64_t counters[COUNTER_COUNT];
};

/* A shard is made when its worker first serves the zone, so a quiet zone costs only pointers. */
struct traffic {
	struct refcount references;
	unsigned worker_count;
	_Atomic(struct shard *) shards[];
};

struct traffic *traffic_create(unsigned worker_count)
{
	struct traffic *traffic =
		calloc(1, sizeof(*traffic) + worker_count * sizeof(traffic->shards[0]));

	if (!traffic)
		return NULL;
	refcount_init(&traffic->references);
	traffic->worker_count = worker_count;
	return traffic;
}

struct traffic *traffic_hold(struct traffic *traffic)
{
	refcount_hold(&traffic->references);
	return traffic;
}

void traffic_drop(struct traffic *traffic)
{
	if (!traffic || !refcount_drop(&traffic->references))
		return;
	for (unsigned i = 0; i < traffic->worker_count; i++)
		free(atomic_load(&traffic->shards[i]));
	free(traffic);
}

static struct shard *shard_of(struct traffic *traffic, unsigned worker)
{
	struct shard *shard = atomic_load_explicit(&traffic->shards[worker], memory_order_relaxed);

	if (shard)
		return shard;
	shard = aligned_alloc(CACHE_LINE_BYTES, sizeof(*shard));
	if (!shard)
		return NULL;
	for (size_t i = 0; i < COUNTER_COUNT; i++)
		atomic_init(&shard->counters[i], 0);
	atomic_store_explicit(&traffic->shards[worker], shard, memory_order_release);
	return shard;
}

/* With one writer, no locked instruction is needed. */
static void add(struct shard *shard, size_t index, uint64_t amount)
{
	uint64_t value = atomic_load_explicit(&shard->counters[index], memory_order_relaxed);

	atomic_store_explicit(&shard->counters[index], value + amount, memory_order_relaxed);
}

void traffic_count(struct traffic *traffic, unsigned worker, const struct traffic_sample *sample)
{
	struct shard *shard = shard_of(traffic, worker);
	unsigned status_class = MIN(MAX(sample->status / 100, 1u), TRAFFIC_STATUS_CLASSES) - 1;
	size_t bucket = 0;

	if (!shard)
		return;
	while (bucket < TRAFFIC_LATENCY_BOUNDS &&
	       sample->latency_us > traffic_latency_bounds_us[bucket])
		bucket++;
	add(shard, COUNTER(requests) + sample->outcome, 1);
	add(shard, COUNTER(body_bytes) + sample->outcome, sample->body_bytes);
	add(shard, COUNTER(statuses) + status_class, 1);
	add(shard, COUNTER(incomplete), !sample->complete);
	add(shard, COUNTER(latency_buckets) + bucket, 1);
	add(shard, COUNTER(latency_sum_us), sample->latency_us);
}

void traffic_read(const struct traffic *traffic, struct traffic_totals *totals)
{
	uint64_t sums[COUNTER_COUNT] = { 0 };

	for (unsigned worker = 0; worker < traffic->worker_count; worker++) {
		const struct shard *shard =
			atomic_load_explicit(&traffic->shards[worker], memory_order_acquire);

		for (size_t i = 0; shard && i < COUNTER_COUNT; i++)
			sums[i] += atomic_load_explicit(&shard->counters[i], memory_order_relaxed);
	}
	memcpy(totals, sums, sizeof(*totals));
}

const char *traffic_outcome_name(unsigned outcome)
{
	static const char *const names[TRAFFIC_OUTCOME_COUNT] = {
#define X(id, name) name,
		CACHE_OUTCOMES(X)
#undef X
			"local",
	};

	return names[outcome];
}

uint64_t traffic_count_hits(const uint64_t by_outcome[TRAFFIC_OUTCOME_COUNT])
{
	return by_outcome[CACHE_HIT] + by_outcome[CACHE_STALE] + by_outcome[CACHE_REVALIDATED];
}

uint64_t traffic_count_lookups(const uint64_t by_outcome[TRAFFIC_OUTCOME_COUNT])
{
	uint64_t sum = 0;

	for (size_t i = 0; i < CACHE_OUTCOME_COUNT; i++)
		sum += by_outcome[i];
	return sum;
}
