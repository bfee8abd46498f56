/* Keys across disks: finding, placing, replacing and dropping their records. */
#include "store/internal.h"

/* How many disks ahead of a search their buckets are fetched. */
#define PREFETCH_DISKS 4

struct pending *store_find_pending(const struct pending_stripe *stripe, const struct store_key *key,
				   bool touch)
{
	struct pending *item = pending_find(stripe, key);

	if (item && touch && item->hits < INDEX_MAX_HITS)
		item->hits++;
	return item;
}

static void prefetch(const struct store *store, size_t number, struct key_prefix key)
{
	const struct store_disk *disk = number < store->disk_count ? store->disks[number] : NULL;

	if (disk && disk_is_serving(disk))
		index_prefetch(&disk->index, key);
}

static bool find_on(struct store_disk *disk, struct key_prefix key, bool touch,
		    struct index_entry *entry)
{
	return disk_is_serving(disk) && index_find(&disk->index, key, touch, entry);
}

static _Atomic uint16_t *hint_for(struct store *store, struct key_prefix key)
{
	return &store->hints[key.tag % STORE_HINTS];
}

static size_t likely_disk(struct store *store, struct key_prefix key)
{
	return store->disk_count > 1
		       ? atomic_load_explicit(hint_for(store, key), memory_order_relaxed)
		       : 0;
}

void store_prefetch(struct store *store, const struct store_key *key)
{
	struct key_prefix prefix = key_prefix_of(key);

	prefetch(store, likely_disk(store, prefix), prefix);
	__builtin_prefetch(pending_stripe_of(&store->pending, key));
}

struct store_disk *store_find_written(struct store *store, const struct store_key *key, bool touch,
				      struct index_entry *entry)
{
	struct key_prefix prefix = key_prefix_of(key);
	size_t likely = likely_disk(store, prefix);
	struct store_disk *disk = store->disks[likely];

	prefetch(store, likely, prefix);
	if (find_on(disk, prefix, touch, entry))
		return disk;
	for (size_t i = 0; i < PREFETCH_DISKS; i++)
		prefetch(store, i, prefix);
	for (size_t i = 0; i < store->disk_count; i++) {
		prefetch(store, i + PREFETCH_DISKS, prefix);
		disk = store->disks[i];
		if (i != likely && find_on(disk, prefix, touch, entry)) {
			atomic_store_explicit(hint_for(store, prefix), (uint16_t)i,
					      memory_order_relaxed);
			return disk;
		}
	}
	return NULL;
}

static bool exists(struct store *store, const struct store_key *key, bool touch)
{
	struct index_entry entry;
	struct pending_stripe *stripe = pending_lock(&store->pending, key);
	bool found = store_find_pending(stripe, key, touch) ||
		     store_find_written(store, key, touch, &entry);

	pending_unlock(stripe);
	return found;
}

bool store_contains(struct store *store, const struct store_key *key)
{
	return exists(store, key, false);
}

void store_touch(struct store *store, const struct store_key *key)
{
	struct index_entry entry;

	/* The workers share no lock over a popular key. */
	if (!store_find_written(store, key, true, &entry))
		(void)exists(store, key, true);
}

bool store_queue_tombstone(struct store_disk *disk, const struct store_key *key)
{
	struct store_record record = { .key = *key, .sequence = STORE_NO_SEQUENCE };

	/* Memory is never replayed, and a disk that has left goes by the absence log. */
	if (!disk->device.path || disk->presence == DISK_AWAY ||
	    disk->store->handover.stage == HANDOVER_DONE)
		return true;

	struct pending *item = pending_create(disk, &record);
	bool queued = item && writer_enqueue(&disk->writer, item);

	if (item && !queued)
		pending_destroy(item);
	return queued;
}

/* What the records that a key had pass on to the next. */
struct legacy {
	unsigned hits;
	bool in_main;
	struct store_disk *disk; /* that had one, and whose log has yet to cancel it */
};

static void inherit(struct legacy *legacy, const struct store_key *key, struct legacy found)
{
	if (legacy->disk && legacy->disk != found.disk)
		(void)store_queue_tombstone(legacy->disk, key);
	*legacy = found;
}

static struct legacy drop(struct store *store, struct pending_stripe *stripe,
			  const struct store_key *key)
{
	struct pending *item = pending_find(stripe, key);
	struct key_prefix prefix = key_prefix_of(key);
	struct legacy legacy = { 0 };
	struct index_entry entry;

	if (store->absence.is_recording)
		absence_note_key(&store->absence, prefix);
	if (item) {
		legacy = (struct legacy){ item->hits, item->to_main, item->disk };
		pending_unlink(stripe, item);
	}
	for (size_t i = 0; i < PREFETCH_DISKS; i++)
		prefetch(store, i, prefix);
	for (size_t i = 0; i < store->disk_count; i++) {
		struct store_disk *disk = store->disks[i];

		prefetch(store, i + PREFETCH_DISKS, prefix);
		if (disk->presence == DISK_AWAY || !disk_is_active(disk) ||
		    !index_remove(&disk->index, prefix, &entry))
			continue;

		enum store_ring ring = disk->segments.all[segment_at(disk, entry.offset)].ring;

		inherit(&legacy, key, (struct legacy){ entry.hits, ring == STORE_RING_MAIN, disk });
	}
	return legacy;
}

void store_forget(struct store *store, const struct store_key *key)
{
	struct pending_stripe *stripe = pending_lock(&store->pending, key);
	struct legacy legacy = drop(store, stripe, key);

	if (legacy.disk)
		(void)store_queue_tombstone(legacy.disk, key);
	if (store->handover.stage != HANDOVER_NONE)
		handover_note_forget(store, key);
	pending_unlock(stripe);
}

static bool queue_record(struct store_disk *disk, struct pending_stripe *stripe,
			 const struct store_record *record, const struct legacy *legacy)
{
	struct pending *item = pending_create(disk, record);

	if (!item)
		return false;
	item->hits = legacy->hits;
	item->to_main = legacy->in_main;
	item->replaces = legacy->disk == disk;
	if (!writer_enqueue(&disk->writer, item)) {
		disk->counters.busy_writes++;
		pending_destroy(item);
		return false;
	}
	/* The writer cannot settle it before the stripe is unlocked. */
	pending_link(stripe, item);
	return true;
}

static bool tell_successor(struct store *store, const struct store_record *record, bool keeps,
			   const struct legacy *legacy)
{
	bool told = keeps && handover_note_put(store, record);

	if (!told && legacy->disk)
		handover_note_forget(store, &record->key);
	return told;
}

enum store_put_result store_put(struct store *store, const struct store_record *record)
{
	assert(record->blob);

	struct pending_stripe *stripe = pending_lock(&store->pending, &record->key);
	struct legacy legacy = drop(store, stripe, &record->key);
	struct store_disk *disk = placement_choose(store, record, legacy.disk);
	enum handover_stage stage = store->handover.stage;
	bool queued = stage == HANDOVER_DONE ? tell_successor(store, record, disk, &legacy)
					     : disk && queue_record(disk, stripe, record, &legacy);

	if (stage == HANDOVER_FROZEN)
		(void)tell_successor(store, record, queued, &legacy);
	/* On one disk, the later record cancels the earlier. */
	if (legacy.disk && !(queued && legacy.disk == disk))
		(void)store_queue_tombstone(legacy.disk, &record->key);
	pending_unlock(stripe);
	if (queued)
		return STORE_PUT_QUEUED;
	return disk ? STORE_PUT_BUSY : STORE_PUT_REFUSED;
}
