#include "store/write/writer.h"

#include "base/clock.h"
#include "base/thread.h"
#include "store/health.h"
#include "store/internal.h"

/* Tombstones may exceed the limit by this much, since a full queue is what causes many of them. */
#define TOMBSTONE_RESERVE_BYTES MIB
/* Records wait this long for company, unless there are enough for a large write. */
#define LINGER_MS 50
#define BATCH_BYTES MIB
#define SYNC_DELAY_MS 1000
/* A start has to walk what was not synced. */
#define SYNC_BYTES (256 * MIB)
/* Rescue may hold up new records for this long. */
#define RESCUE_PATIENCE_MS 2000
#define IDLE_MS 1000
/* One segment for a head, and one for what reclaiming the next rescues. */
#define SPARE_TO_ADVANCE 2
/* The share of memory for all queues with what they gather, and the most that one disk gathers. */
#define GATHER_MEMORY_DIVISOR 8
#define GATHER_DISK_DIVISOR 4
#define MAX_GATHER_BYTES GIB

/* What other threads had asked for when a round began. */
struct round {
	struct list items;
	uint64_t flush_ticket;
	bool flushing, stopping, readmitting, holding;
};

void writer_init(struct writer *writer)
{
	pthread_mutex_init(&writer->lock, NULL);
	pthread_cond_init(&writer->work, NULL);
	pthread_cond_init(&writer->flushed, NULL);
	list_init(&writer->queue);
	gather_init(&writer->gather);
	writer->waiting_sequence = STORE_NO_SEQUENCE;
	writer->oldest_sequence = STORE_NO_SEQUENCE;
}

uint64_t writer_gather_limit(const struct store_disk *disk)
{
	uint64_t share = disk->store->options.memory_bytes / GATHER_MEMORY_DIVISOR /
			 store_disk_count(disk->store);

	if (disk->tier != STORE_TIER_HDD || share <= disk->writer.limit_bytes)
		return 0;
	return MIN(MIN(share - disk->writer.limit_bytes, MAX_GATHER_BYTES),
		   disk->superblock.size_bytes / GATHER_DISK_DIVISOR);
}

/* With the lock held. True if the thread should hear of it. */
static bool queue_all(struct writer *writer, struct list *ready, int64_t now_ms)
{
	uint64_t before = writer->waiting_bytes;

	if (!before)
		writer->waiting_since_ms = now_ms;
	list_for_each(link, ready) {
		const struct pending *item = CONTAINER_OF(link, struct pending, link);

		writer->waiting_bytes += pending_cost(item);
		writer->waiting_sequence = MIN(writer->waiting_sequence, item->sequence);
	}
	list_move_all(&writer->queue, ready);
	return before ? before < BATCH_BYTES && writer->waiting_bytes >= BATCH_BYTES
		      : writer->waiting_bytes > 0;
}

static bool accept_item(struct writer *writer, struct pending *item, uint64_t gather_bytes)
{
	int64_t now_ms = clock_monotonic_ms(), due_ms = writer->gather.due_ms;
	struct list ready;

	writer->queued_bytes += pending_cost(item);
	writer->unsynced_records++;
	if (item->sequence < writer->oldest_sequence)
		writer->oldest_sequence = item->sequence;
	list_init(&ready);
	item->was_gathered = gather_bytes && item->series && !item->replaces;
	if (item->was_gathered)
		gather_add(&writer->gather, item, gather_bytes, now_ms, &ready);
	else
		list_append(&ready, &item->link);
	return queue_all(writer, &ready, now_ms) || due_ms != writer->gather.due_ms;
}

bool writer_enqueue(struct writer *writer, struct pending *item)
{
	uint64_t gather_bytes = writer_gather_limit(item->disk);

	pthread_mutex_lock(&writer->lock);
	writer->most_gather_bytes = MAX(writer->most_gather_bytes, gather_bytes);

	uint64_t limit =
		writer->limit_bytes +
		(item->blob ? gather_bytes : writer->most_gather_bytes + TOMBSTONE_RESERVE_BYTES);
	bool taken = !writer->queued_bytes || writer->queued_bytes + pending_cost(item) <= limit;
	bool wake = taken && accept_item(writer, item, gather_bytes);

	pthread_mutex_unlock(&writer->lock);
	if (wake)
		pthread_cond_signal(&writer->work);
	return taken;
}

void store_hurry(struct store *store, const struct store_key *key)
{
	struct pending_stripe *stripe = pending_lock(&store->pending, key);
	const struct pending *item = pending_find(stripe, key);

	if (item) {
		struct writer *writer = &item->disk->writer;

		pthread_mutex_lock(&writer->lock);
		gather_hurry(&writer->gather, item->series, clock_monotonic_ms());
		pthread_mutex_unlock(&writer->lock);
	}
	pending_unlock(stripe);
}

static void expect_sync(struct writer *writer)
{
	if (!writer->sync_due_ms)
		writer->sync_due_ms = clock_monotonic_ms() + SYNC_DELAY_MS;
}

bool writer_settle(struct store_disk *disk, struct pending *item, struct index_entry *place)
{
	struct pending_stripe *stripe = pending_lock(&disk->store->pending, &item->key);
	bool is_indexed = item->is_current && place;

	if (is_indexed) {
		place->hits = item->hits;
		if (!index_insert(&disk->index, key_prefix_of(&item->key), *place, segment_rank,
				  disk))
			disk->counters.index_evictions++;
		disk->counters.stored_records++;
	}
	if (item->is_current)
		pending_unlink(stripe, item);
	pending_unlock(stripe);
	disk->writer.queued_bytes -= pending_cost(item);
	disk->writer.settled_records++;
	expect_sync(&disk->writer);
	/* It has had its wait. */
	if (item->was_gathered)
		disk->writer.sync_due_ms =
			MIN(disk->writer.sync_due_ms, disk->writer.synced_ms + SYNC_DELAY_MS);
	pending_destroy(item);
	return is_indexed;
}

void writer_note_written(struct store_disk *disk, uint64_t bytes, uint32_t records)
{
	disk->checkpoint.tail_bytes += bytes;
	disk->checkpoint.tail_records += records;
	disk->writer.written_bytes += bytes;
	expect_sync(&disk->writer);
}

void writer_note_sealed(struct store_disk *disk, uint32_t segment)
{
	struct writer *writer = &disk->writer;

	if (writer->sealed_count == WRITER_MAX_SEALED)
		writer_sync(disk);
	/* One that is left out stays merely sealed, which costs a start some time. */
	if (writer->sealed_count < WRITER_MAX_SEALED)
		writer->sealed[writer->sealed_count++] = segment;
}

void writer_flush_heads(struct store_disk *disk)
{
	for (size_t ring = 0; ring < ARRAY_LENGTH(disk->heads); ring++)
		head_flush(disk, &disk->heads[ring]);
}

static void forget_unsynced(struct writer *writer)
{
	writer->unsynced_records -= writer->settled_records;
	writer->settled_records = writer->written_bytes = writer->sealed_count = 0;
	writer->sync_due_ms = 0;
	writer->synced_ms = clock_monotonic_ms();
}

bool writer_sync(struct store_disk *disk)
{
	struct writer *writer = &disk->writer;

	writer_flush_heads(disk);
	segments_flush(disk);
	readers_end_turn(disk);
	if (!disk_sync(disk)) {
		writer->sync_due_ms = clock_monotonic_ms() + SYNC_DELAY_MS;
		return false;
	}
	for (size_t i = 0; i < writer->sealed_count; i++) {
		struct segment_row *row = &disk->segments.rows[writer->sealed[i]];

		if (row->state == SEGMENT_SEALED) {
			row->state = SEGMENT_DURABLE;
			segments_mark(disk, writer->sealed[i]);
		}
	}
	segments_note_sync(disk);
	forget_unsynced(writer);
	return true;
}

static bool sync_is_due(const struct writer *writer)
{
	return writer->sync_due_ms &&
	       (writer->written_bytes >= SYNC_BYTES || clock_monotonic_ms() >= writer->sync_due_ms);
}

static bool make_room(struct store_disk *disk, struct head *head, const struct draft *draft,
		      int64_t hurry_ms)
{
	while (disk_is_active(disk) && !head_fits(disk, head, draft)) {
		if (sync_is_due(&disk->writer))
			writer_sync(disk);
		else if (segments_spare(&disk->segments) < SPARE_TO_ADVANCE)
			reclaim_segment(disk, clock_monotonic_ms() >= hurry_ms);
		else if (!head_advance(disk, head))
			return false;
	}
	return disk_is_active(disk);
}

static enum record_kind kind_of(const struct pending *item)
{
	if (!item->blob)
		return RECORD_TOMBSTONE;
	return item->sequence == STORE_NO_SEQUENCE && item->payload.length >= RECORD_PAGED_MIN_BYTES
		       ? RECORD_PAGED
		       : RECORD_PACKED;
}

static bool append(struct store_disk *disk, struct pending *item, int64_t hurry_ms)
{
	struct draft draft = {
		.header = { .sequence = item->sequence,
			    .key = item->key,
			    .payload_bytes = (uint32_t)item->payload.length,
			    .kind = kind_of(item) },
		.payload = item->payload.data,
		.link = item->onward,
		.leads_body = item->was_gathered && !item->part && item->onward.rest_bytes,
	};

	if (item->blob && !item->is_current)
		return false;

	struct head *head = &disk->heads[reclaim_admit(disk, item)];

	if (!make_room(disk, head, &draft, hurry_ms))
		return false;
	head_append(disk, head, &draft, (struct staged){ .item = item });
	return true;
}

static void write_items(struct store_disk *disk, struct list *items)
{
	int64_t hurry_ms = clock_monotonic_ms() + RESCUE_PATIENCE_MS;
	uint64_t turn_bytes = 0, series = 0;

	list_for_each(link, items) {
		struct pending *item = CONTAINER_OF(link, struct pending, link);

		/* Reads get their turn between two runs. */
		if (turn_bytes >= GATHER_RUN_BYTES * (item->series == series ? 2 : 1)) {
			writer_flush_heads(disk);
			readers_end_turn(disk);
			turn_bytes = 0;
		}
		turn_bytes += disk->tier == STORE_TIER_HDD ? item->payload.length : 0;
		series = item->series;
		if (link->next != items)
			pending_prefetch(disk->store,
					 CONTAINER_OF(link->next, struct pending, link));
		if (!append(disk, item, hurry_ms))
			writer_settle(disk, item, NULL);
	}
	writer_flush_heads(disk);
}

static void finish(struct store_disk *disk)
{
	/* Hit counts change without a record. */
	checkpoint_cover(disk, UINT64_MAX);
	if (disk->segments.dirty_count)
		writer_sync(disk);
}

/* Memory has no tombstones, so only a new checkpoint says what it has dropped. */
static void prepare_to_hold(struct store_disk *disk)
{
	struct checkpoint *checkpoint = &disk->checkpoint;

	while (checkpoint->is_running)
		checkpoint_step(disk);

	uint64_t generation = checkpoint->last.generation;

	disk->index.changed = true;
	disk->writer.is_handing_over = true;
	checkpoint_consider(disk, true);
	disk->writer.is_handing_over = false;
	while (checkpoint->is_running)
		checkpoint_step(disk);
	if (disk->segments.dirty_count)
		writer_sync(disk);
	disk->writer.has_saved_index =
		checkpoint->last.generation != generation && !disk->segments.dirty_count;
}

/* One step of each, so that none holds up new records for long. */
static void keep_house(struct store_disk *disk, const struct round *round)
{
	struct writer *writer = &disk->writer;

	if (reclaim_is_due(disk))
		reclaim_segment(disk, false);
	if (round->flushing || round->stopping || sync_is_due(writer)) {
		writer_sync(disk);
		segments_refresh_oldest_sequence(disk);
	}
	/* Until the rows that a sync has freed are durable too, a crash would undo evictions. */
	if (round->flushing && disk->segments.dirty_count)
		writer_sync(disk);
	checkpoint_consider(disk, false);
	if (disk->checkpoint.is_running || disk->segments.dirty_count)
		readers_take_turn(disk, TURN_TO_WRITE);
	if (disk->checkpoint.is_running)
		checkpoint_step(disk);
	if (disk->segments.dirty_count)
		expect_sync(writer);
	segments_flush(disk);
	if (round->stopping)
		finish(disk);
	else if (round->holding)
		prepare_to_hold(disk);
}

void writer_record_failure(struct store_disk *disk)
{
	if (disk->state != STORE_DISK_FAILED || disk->writer.failure_is_recorded)
		return;
	health_record_failure(disk);
	disk->writer.failure_is_recorded = true;
}

static void sit_out(struct store_disk *disk, const struct round *round)
{
	struct writer *writer = &disk->writer;

	forget_unsynced(writer);
	writer_record_failure(disk);
	if (round->readmitting && disk->state == STORE_DISK_FAILED && health_readmit(disk))
		writer->failure_is_recorded = false;
}

/* When the next round is due, with the lock held. */
static int64_t next_round_ms(const struct store_disk *disk, int64_t idle_ms)
{
	const struct writer *writer = &disk->writer;
	int64_t due_ms = writer->sync_due_ms ? MIN(writer->sync_due_ms, idle_ms) : idle_ms;

	if (writer->gather.due_ms)
		due_ms = MIN(due_ms, writer->gather.due_ms);
	if (writer->stopping || writer->must_hold || writer->readmitting ||
	    writer->waiting_bytes >= BATCH_BYTES || writer->flushes_asked != writer->flushes_done)
		return 0;
	if (disk_is_active(disk) && (disk->checkpoint.is_running || reclaim_is_due(disk)))
		return 0;
	return writer->waiting_bytes ? MIN(due_ms, writer->waiting_since_ms + LINGER_MS) : due_ms;
}

/* False if it is to stop while on hold. */
static bool begin_round(struct store_disk *disk, struct round *round)
{
	struct writer *writer = &disk->writer;
	int64_t idle_ms = clock_monotonic_ms() + IDLE_MS;
	int64_t due_ms;

	pthread_mutex_lock(&writer->lock);
	while (writer->is_held && !writer->stopping)
		pthread_cond_wait(&writer->work, &writer->lock);

	bool may_write = !writer->is_held;

	while ((due_ms = next_round_ms(disk, idle_ms)) > clock_monotonic_ms())
		thread_wait_until(&writer->work, &writer->lock, due_ms);
	*round = (struct round){
		.flush_ticket = writer->flushes_asked,
		.flushing = writer->flushes_asked != writer->flushes_done || writer->must_hold,
		.holding = writer->must_hold,
		.stopping = writer->stopping,
		.readmitting = writer->readmitting,
	};
	list_init(&round->items);
	list_move_all(&round->items, &writer->queue);
	gather_release(&writer->gather,
		       round->flushing || round->stopping || !disk_is_active(disk)
			       ? INT64_MAX
			       : clock_monotonic_ms(),
		       &round->items);
	writer->waiting_bytes = 0;
	writer->waiting_sequence = STORE_NO_SEQUENCE;
	writer->readmitting = false;
	pthread_mutex_unlock(&writer->lock);
	return may_write;
}

static void end_round(struct store_disk *disk, const struct round *round)
{
	struct writer *writer = &disk->writer;

	pthread_mutex_lock(&writer->lock);
	writer->oldest_sequence = MIN(MIN(disk->segments.oldest_sequence, writer->waiting_sequence),
				      writer->gather.oldest_sequence);
	writer->flushes_done = round->flush_ticket;
	writer->is_held = round->holding && writer->must_hold;
	pthread_cond_broadcast(&writer->flushed);
	pthread_mutex_unlock(&writer->lock);
}

static void *run(void *argument)
{
	struct store_disk *disk = argument;
	struct round round;

	do {
		if (!begin_round(disk, &round)) {
			list_for_each(link, &round.items)
				writer_settle(disk, CONTAINER_OF(link, struct pending, link), NULL);
			break;
		}
		write_items(disk, &round.items);
		if (disk_is_active(disk))
			keep_house(disk, &round);
		if (!disk_is_active(disk))
			sit_out(disk, &round);
		readers_end_turn(disk);
		shelf_expire(disk, clock_monotonic_ms());
		end_round(disk, &round);
	} while (!round.stopping);
	return NULL;
}

bool writer_start(struct store_disk *disk, struct error *error)
{
	struct writer *writer = &disk->writer;

	writer->oldest_sequence = disk->segments.oldest_sequence;
	writer->must_hold = writer->is_held = disk->device.is_inherited;
	writer->failure_is_recorded = health_has_failed_before(disk);
	writer->has_thread = thread_start(&writer->thread, "store-write", run, disk, error);
	return writer->has_thread;
}

static void raise_flag(struct writer *writer, bool *flag)
{
	pthread_mutex_lock(&writer->lock);
	*flag = true;
	pthread_cond_signal(&writer->work);
	pthread_mutex_unlock(&writer->lock);
}

void writer_stop(struct writer *writer)
{
	raise_flag(writer, &writer->stopping);
}

void writer_set_hold(struct writer *writer, bool holds)
{
	pthread_mutex_lock(&writer->lock);
	writer->must_hold = holds;
	writer->is_held &= holds;
	pthread_cond_signal(&writer->work);
	pthread_mutex_unlock(&writer->lock);
}

bool writer_await_hold(struct writer *writer, int64_t deadline_ms)
{
	pthread_mutex_lock(&writer->lock);
	while (!writer->is_held && thread_wait_until(&writer->flushed, &writer->lock, deadline_ms))
		continue;

	bool is_held = writer->is_held;

	pthread_mutex_unlock(&writer->lock);
	return is_held;
}

void writer_ask_readmission(struct writer *writer)
{
	raise_flag(writer, &writer->readmitting);
}

uint64_t writer_ask_flush(struct writer *writer)
{
	pthread_mutex_lock(&writer->lock);

	uint64_t ticket = writer->has_thread ? ++writer->flushes_asked : 0;

	pthread_cond_signal(&writer->work);
	pthread_mutex_unlock(&writer->lock);
	return ticket;
}

void writer_await_flush(struct writer *writer, uint64_t ticket)
{
	pthread_mutex_lock(&writer->lock);
	while (writer->flushes_done < ticket)
		pthread_cond_wait(&writer->flushed, &writer->lock);
	pthread_mutex_unlock(&writer->lock);
}
