#include "cache/hot.h"

#include <pthread.h>
#include <stdlib.h>

#include "base/huge.h"
#include "base/metrics.h"

#define MAX_SHARDS 64
#define MIN_SHARD_BYTES (4 * MIB)
#define MIN_TABLE_BYTES (256 * KIB)
#define BYTES_PER_BUCKET KIB
#define SMALL_QUEUE_PERCENT 10
#define MAX_HITS 3

METRIC_GAUGE(held_bytes, "ringside_hot_bytes", "", "Memory that objects take in the hot table.");
METRIC_GAUGE(held_objects, "ringside_hot_objects", "", "Objects in the hot table.");
METRIC_COUNTER(evictions, "ringside_hot_evictions_total", "",
	       "Objects that left the hot table to make room.");

struct bucket {
	struct object *first;
	uint64_t evicted; /* the tag of the last key that left the small queue unused */
};

struct queue {
	struct list objects;
	size_t bytes;
};

struct shard {
	_Alignas(CACHE_LINE_BYTES) pthread_mutex_t lock;
	struct queue small, main;
	struct bucket *buckets;
};

struct hot_table {
	size_t shard_count, bucket_count, shard_bytes; /* the last two are each shard's */
	struct bucket *buckets;
	struct shard shards[MAX_SHARDS];
};

static struct shard *shard_of(struct hot_table *table, const struct store_key *key)
{
	return &table->shards[(uint32_t)key_word(key, 1) * (uint64_t)table->shard_count >> 32];
}

static struct bucket *bucket_of(const struct hot_table *table, const struct shard *shard,
				const struct store_key *key)
{
	return &shard->buckets[(key_word(key, 1) >> 32) * table->bucket_count >> 32];
}

static uint64_t tag_of(const struct store_key *key)
{
	return key_word(key, 0);
}

static struct object **find(struct bucket *bucket, const struct store_key *key)
{
	struct object **slot = &bucket->first;

	while (*slot && !key_equal(&(*slot)->place.key, key))
		slot = &(*slot)->links.next;
	return slot;
}

static struct queue *queue_of(struct shard *shard, const struct object *object)
{
	return object->links.in_main ? &shard->main : &shard->small;
}

static void enqueue(struct shard *shard, struct object *object)
{
	struct queue *queue = queue_of(shard, object);

	list_append(&queue->objects, &object->links.queue);
	queue->bytes += object_memory_bytes(object);
}

static void dequeue(struct shard *shard, struct object *object)
{
	list_remove(&object->links.queue);
	queue_of(shard, object)->bytes -= object_memory_bytes(object);
}

static void remove_at(struct shard *shard, struct object **slot)
{
	struct object *object = *slot;

	*slot = object->links.next;
	dequeue(shard, object);
	metric_add(&held_bytes, -(int64_t)object_memory_bytes(object));
	metric_add(&held_objects, -1);
	object_drop(object);
}

/* Evicts the oldest object of one queue, or gives it another round in the main one. */
static void advance(struct hot_table *table, struct shard *shard)
{
	bool from_small = !shard->main.bytes ||
			  shard->small.bytes * 100 > table->shard_bytes * SMALL_QUEUE_PERCENT;
	struct queue *queue = from_small ? &shard->small : &shard->main;
	struct object *object = CONTAINER_OF(queue->objects.next, struct object, links.queue);

	object_prefetch(object);
	if (object->links.hits) {
		dequeue(shard, object);
		object->links.hits--;
		object->links.in_main = true;
		enqueue(shard, object);
		return;
	}

	struct bucket *bucket = bucket_of(table, shard, &object->place.key);
	struct object **slot = find(bucket, &object->place.key);

	assert(*slot == object);
	if (from_small)
		bucket->evicted = tag_of(&object->place.key);
	remove_at(shard, slot);
	metric_add(&evictions, 1);
}

static size_t all_buckets_bytes(const struct hot_table *table)
{
	return table->shard_count * table->bucket_count * sizeof(struct bucket);
}

struct hot_table *hot_table_create(uint64_t size_bytes)
{
	struct hot_table *table = aligned_alloc(_Alignof(struct hot_table), sizeof(*table));

	if (!table)
		return NULL;
	size_bytes = MAX(size_bytes, MIN_TABLE_BYTES);
	table->shard_count = MIN(MAX(size_bytes / MIN_SHARD_BYTES, 1), MAX_SHARDS);
	table->bucket_count = size_bytes / table->shard_count / BYTES_PER_BUCKET;
	table->shard_bytes = (size_bytes - all_buckets_bytes(table)) / table->shard_count;
	table->buckets = huge_allocate(all_buckets_bytes(table));
	if (!table->buckets) {
		free(table);
		return NULL;
	}
	for (size_t i = 0; i < table->shard_count; i++) {
		struct shard *shard = &table->shards[i];

		*shard = (struct shard){ .lock = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP,
					 .buckets = table->buckets + i * table->bucket_count };
		list_init(&shard->small.objects);
		list_init(&shard->main.objects);
	}
	return table;
}

void hot_table_destroy(struct hot_table *table)
{
	for (size_t i = 0; i < table->shard_count; i++) {
		struct shard *shard = &table->shards[i];

		for (size_t j = 0; j < table->bucket_count; j++)
			while (shard->buckets[j].first)
				remove_at(shard, &shard->buckets[j].first);
	}
	huge_free(table->buckets, all_buckets_bytes(table));
	free(table);
}

void hot_table_prefetch(struct hot_table *table, const struct store_key *key)
{
	struct shard *shard = shard_of(table, key);

	__builtin_prefetch(shard);
	__builtin_prefetch(bucket_of(table, shard, key));
}

struct object *hot_table_get(struct hot_table *table, const struct store_key *key, bool is_hit)
{
	struct shard *shard = shard_of(table, key);

	pthread_mutex_lock(&shard->lock);

	struct bucket *bucket = bucket_of(table, shard, key);

	if (bucket->first)
		object_prefetch(bucket->first);

	struct object *object = object_hold(*find(bucket, key));

	if (object && is_hit && object->links.hits < MAX_HITS)
		object->links.hits++;
	pthread_mutex_unlock(&shard->lock);
	return object;
}

void hot_table_put(struct hot_table *table, struct object *object)
{
	const struct store_key *key = &object->place.key;
	struct shard *shard = shard_of(table, key);
	struct bucket *bucket = bucket_of(table, shard, key);
	size_t bytes = object_memory_bytes(object);

	pthread_mutex_lock(&shard->lock);

	struct object **slot = find(bucket, key);
	struct object_links links = { .in_main = bucket->evicted == tag_of(key) };

	if (*slot) {
		links = (*slot)->links;
		remove_at(shard, slot);
	}
	if (bytes <= table->shard_bytes) {
		while (shard->small.bytes + shard->main.bytes + bytes > table->shard_bytes)
			advance(table, shard);
		links.next = bucket->first;
		object->links = links;
		bucket->first = object_hold(object);
		enqueue(shard, object);
		metric_add(&held_bytes, (int64_t)bytes);
		metric_add(&held_objects, 1);
	}
	pthread_mutex_unlock(&shard->lock);
}

bool hot_table_suits(const struct hot_table *table, const struct object *object)
{
	return object_memory_bytes(object) <= table->shard_bytes / 4;
}

void hot_table_remove(struct hot_table *table, const struct store_key *key)
{
	struct shard *shard = shard_of(table, key);

	pthread_mutex_lock(&shard->lock);

	struct object **slot = find(bucket_of(table, shard, key), key);

	if (*slot)
		remove_at(shard, slot);
	pthread_mutex_unlock(&shard->lock);
}
