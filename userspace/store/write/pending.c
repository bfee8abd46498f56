#include "store/write/pending.h"

#include <stdlib.h>

#include "store/disk.h"

void pending_table_init(struct pending_table *table)
{
	for (size_t i = 0; i < PENDING_STRIPES; i++)
		table->stripes[i] = (struct pending_stripe){ .lock = PTHREAD_MUTEX_INITIALIZER };
}

struct pending_stripe *pending_lock(struct pending_table *table, const struct store_key *key)
{
	struct pending_stripe *stripe = pending_stripe_of(table, key);

	pthread_mutex_lock(&stripe->lock);
	return stripe;
}

void pending_unlock(struct pending_stripe *stripe)
{
	pthread_mutex_unlock(&stripe->lock);
}

struct pending *pending_find(const struct pending_stripe *stripe, const struct store_key *key)
{
	struct pending *item = stripe->first;

	while (item && memcmp(&item->key, key, sizeof(*key)) != 0)
		item = item->next;
	return item;
}

void pending_link(struct pending_stripe *stripe, struct pending *item)
{
	item->next = stripe->first;
	stripe->first = item;
}

void pending_unlink(struct pending_stripe *stripe, struct pending *item)
{
	struct pending **place = &stripe->first;

	while (*place != item)
		place = &(*place)->next;
	*place = item->next;
	item->is_current = false;
}

static void note_order(struct pending *item, const struct store_order *order)
{
	item->series = order->series;
	item->number = order->number;
	item->object = order->object;
	item->part = order->part;
	item->onward.rest_bytes = (uint32_t)MIN(order->rest_bytes, UINT32_MAX);
	if (order->rest_bytes)
		item->onward.next = order->next;
}

struct pending *pending_create(struct store_disk *disk, const struct store_record *record)
{
	struct pending *item = malloc(sizeof(*item));

	if (!item)
		return NULL;
	*item = (struct pending){
		.disk = disk,
		.key = record->key,
		.sequence = record->sequence,
		.blob = record->blob ? blob_hold(record->blob) : NULL,
		.payload = record->payload,
		.is_current = record->blob != NULL,
	};
	if (disk->tier == STORE_TIER_HDD)
		note_order(item, &record->order);
	return item;
}

void pending_prefetch(struct store *store, const struct pending *item)
{
	store_prefetch(store, &item->key);
	__builtin_prefetch(item->blob);
}

void pending_destroy(struct pending *item)
{
	blob_drop(item->blob);
	free(item);
}
