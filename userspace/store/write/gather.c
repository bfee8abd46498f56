#include "store/write/gather.h"

#include <stdlib.h>

#define MAX_SERIES 2048
#define RUN_RECORDS 128
/* A run may grow by this much so that it does not end inside an object. */
#define OVERRUN_BYTES (8 * MIB)

/* A series that is quiet for twice its longest pause and this long is taken to have ended. */
#define MIN_PATIENCE_MS 750
#define MAX_PATIENCE_MS 15000
/* From this age a run ends at the next arrival, which it can then link to; at the limit, anyway. */
#define RIPE_MS 20000
#define MAX_HOLD_MS 30000
/* Runs that fall due this close together are written together. */
#define TICK_MS 250

struct series {
	struct list in_bucket, in_order;
	uint64_t name;
	struct list items;
	size_t count;
	uint64_t bytes, oldest_sequence;
	uint64_t previous; /* for the link of the next record that is let go */
	int64_t arrived_ms, longest_pause_ms;
	int64_t held_since_ms, deadline_ms;
};

void gather_init(struct gather *gather)
{
	*gather = (struct gather){ .oldest_sequence = STORE_NO_SEQUENCE };
	for (size_t i = 0; i < GATHER_BUCKETS; i++)
		list_init(&gather->buckets[i]);
	list_init(&gather->series);
}

static struct pending *item_at(struct list *link)
{
	return CONTAINER_OF(link, struct pending, link);
}

static bool is_whole_object(const struct pending *item)
{
	return !item->part && !item->onward.rest_bytes;
}

/* Lets go the items before `end`. `arriving` comes after all of them, and may be NULL. */
static void let_go(struct gather *gather, struct series *series, struct list *end,
		   const struct pending *arriving, struct list *ready)
{
	while (series->items.next != end) {
		struct pending *item = item_at(list_pop(&series->items));
		const struct pending *next =
			list_is_empty(&series->items) ? arriving : item_at(series->items.next);

		item->onward.previous = series->previous;
		if (item->part || is_whole_object(item))
			series->previous = key_prefix_of(&item->key).tag;
		if (!item->onward.rest_bytes && next && !next->part)
			item->onward.next = next->key;
		series->bytes -= pending_cost(item);
		gather->bytes -= pending_cost(item);
		gather->holding_count -= !--series->count;
		list_append(ready, &item->link);
	}
}

static void forget(struct gather *gather, struct series *series, struct list *ready)
{
	let_go(gather, series, &series->items, NULL, ready);
	list_remove(&series->in_bucket);
	list_remove(&series->in_order);
	gather->series_count--;
	free(series);
}

static struct series *find(struct gather *gather, uint64_t name)
{
	list_for_each(link, &gather->buckets[name % GATHER_BUCKETS]) {
		struct series *series = CONTAINER_OF(link, struct series, in_bucket);

		if (series->name == name)
			return series;
	}
	return NULL;
}

static struct series *quietest(struct gather *gather)
{
	return CONTAINER_OF(gather->series.next, struct series, in_order);
}

static struct series *create(struct gather *gather, uint64_t name, int64_t now_ms)
{
	struct series *series = malloc(sizeof(*series));

	if (!series)
		return NULL;
	*series = (struct series){ .name = name, .arrived_ms = now_ms };
	list_init(&series->items);
	list_init(&series->in_order);
	list_append(&gather->buckets[name % GATHER_BUCKETS], &series->in_bucket);
	gather->series_count++;
	return series;
}

/* The link that the item belongs behind. `joins` tells whether more of its object is there. */
static struct list *place_for(struct series *series, const struct pending *item, bool *joins)
{
	struct list *place = NULL, *link = series->items.previous;

	for (; link != &series->items; link = link->previous) {
		const struct pending *other = item_at(link);

		if (other->object == item->object && !is_whole_object(item))
			break;
		if (!place && other->number <= item->number)
			place = link;
		if (other->number < item->number || (place && is_whole_object(item))) {
			link = &series->items;
			break;
		}
	}
	*joins = link != &series->items;
	if (!*joins)
		return place ?: link;
	while (link != &series->items && item_at(link)->object == item->object &&
	       item_at(link)->part > item->part)
		link = link->previous;
	return link;
}

/* Objects in the later half that are still arriving stay for the next run, with all behind them. */
static struct list *end_of_run(struct series *series)
{
	struct list *start = NULL;
	uint64_t bytes = 0, bytes_before = 0;

	list_for_each(link, &series->items) {
		const struct pending *item = item_at(link);

		if (!start) {
			start = link;
			bytes_before = bytes;
		}
		bytes += pending_cost(item);
		if (link->next != &series->items && item_at(link->next)->object == item->object)
			continue;
		if ((item->onward.rest_bytes || item_at(start)->part) &&
		    bytes_before >= series->bytes / 2)
			return start;
		start = NULL;
	}
	return &series->items;
}

static bool run_is_complete(const struct gather *gather, struct series *series, bool joins,
			    uint64_t limit_bytes, int64_t now_ms)
{
	if (!series->count)
		return false;

	uint64_t target = MIN(GATHER_RUN_BYTES, limit_bytes / gather->holding_count);
	bool is_one_object =
		item_at(series->items.next)->object == item_at(series->items.previous)->object;

	if (joins && !is_one_object)
		return series->bytes >= target + OVERRUN_BYTES || series->count >= 2 * RUN_RECORDS;
	return series->bytes >= target || series->count >= RUN_RECORDS ||
	       now_ms - series->held_since_ms >= RIPE_MS;
}

static void hold(struct gather *gather, struct series *series, struct list *place,
		 struct pending *item, int64_t now_ms)
{
	if (!series->count++) {
		gather->holding_count++;
		series->oldest_sequence = STORE_NO_SEQUENCE;
		series->held_since_ms = now_ms;
		/* Small objects gain too little from a run to stay unsaved for long. */
		series->deadline_ms =
			now_ms + (is_whole_object(item) ? MIN_PATIENCE_MS : MAX_HOLD_MS);
	}
	list_append(place->next, &item->link);
	series->bytes += pending_cost(item);
	gather->bytes += pending_cost(item);
	series->oldest_sequence = MIN(series->oldest_sequence, item->sequence);
	gather->oldest_sequence = MIN(gather->oldest_sequence, item->sequence);
	series->longest_pause_ms = MAX(series->longest_pause_ms, now_ms - series->arrived_ms);
	series->arrived_ms = now_ms;
	list_remove(&series->in_order);
	list_append(&gather->series, &series->in_order);
	if (!gather->due_ms)
		gather->due_ms = now_ms + TICK_MS;
}

void gather_add(struct gather *gather, struct pending *item, uint64_t limit_bytes, int64_t now_ms,
		struct list *ready)
{
	struct series *series = find(gather, item->series) ?: create(gather, item->series, now_ms);
	bool joins;

	if (!series) {
		list_append(ready, &item->link);
		return;
	}

	struct list *place = place_for(series, item, &joins);

	if (run_is_complete(gather, series, joins, limit_bytes, now_ms)) {
		let_go(gather, series, end_of_run(series),
		       place->next == &series->items ? item : NULL, ready);
		place = place_for(series, item, &joins);
	}
	hold(gather, series, place, item, now_ms);
	while (gather->bytes > limit_bytes || gather->series_count > MAX_SERIES)
		forget(gather, quietest(gather), ready);
}

static int64_t due_ms_of(const struct series *series)
{
	int64_t patience_ms = MIN(MIN_PATIENCE_MS + 2 * series->longest_pause_ms, MAX_PATIENCE_MS);

	return MIN(series->arrived_ms + patience_ms, series->deadline_ms);
}

void gather_release(struct gather *gather, int64_t now_ms, struct list *ready)
{
	if (!gather->due_ms || now_ms < gather->due_ms)
		return;
	gather->oldest_sequence = STORE_NO_SEQUENCE;
	list_for_each(link, &gather->series) {
		struct series *series = CONTAINER_OF(link, struct series, in_order);

		if (now_ms >= series->arrived_ms + MAX_PATIENCE_MS)
			forget(gather, series, ready);
		else if (now_ms >= due_ms_of(series))
			let_go(gather, series, &series->items, NULL, ready);
		else if (series->count)
			gather->oldest_sequence =
				MIN(gather->oldest_sequence, series->oldest_sequence);
	}
	gather->due_ms = gather->series_count ? now_ms + TICK_MS : 0;
}

void gather_hurry(struct gather *gather, uint64_t name, int64_t now_ms)
{
	struct series *series = find(gather, name);

	if (series)
		series->deadline_ms = MIN(series->deadline_ms, now_ms + MIN_PATIENCE_MS);
}
