#include "purge/notices.h"

#include "base/metrics.h"

#define MAX_WAITING_BYTES (16 * MIB)

METRIC_COUNTER(unaudited, "ringside_unaudited_purges_total", "",
	       "PURGE requests that the audit log had no room for.");

void purge_notices_init(struct purge_notices *notices)
{
	*notices = (struct purge_notices){ .lock = PTHREAD_MUTEX_INITIALIZER };
	list_init(&notices->waiting);
}

void purge_notices_release(struct purge_notices *notices)
{
	struct purge_notice *notice;

	while ((notice = purge_notices_take(notices)))
		purge_notice_free(notice);
	pthread_mutex_destroy(&notices->lock);
}

void purge_notices_set_reader(struct purge_notices *notices, struct wakeup *reader)
{
	pthread_mutex_lock(&notices->lock);
	notices->reader = reader;
	pthread_mutex_unlock(&notices->lock);
}

static struct purge_notice *copy_rules(const struct purge_rule *rules, size_t count)
{
	size_t size = sizeof(struct purge_notice) + count * sizeof(*rules);
	struct purge_notice *notice;
	struct arena arena;

	arena_init(&arena, MAX_WAITING_BYTES);
	notice = arena_allocate(&arena, size);
	for (size_t i = 0; notice && i < count; i++) {
		notice->rules[i] = rules[i];
		notice->rules[i].zone = arena_copy(&arena, rules[i].zone);
		notice->rules[i].text = arena_copy(&arena, rules[i].text);
	}
	if (!notice || arena.overflowed) {
		arena_release(&arena);
		return NULL;
	}
	notice->arena = arena;
	notice->count = count;
	return notice;
}

static size_t size_of(const struct purge_notice *notice)
{
	return MAX_WAITING_BYTES - notice->arena.room_bytes;
}

static bool enqueue(struct purge_notices *notices, struct purge_notice *notice)
{
	pthread_mutex_lock(&notices->lock);

	bool fits = notices->waiting_bytes + size_of(notice) <= MAX_WAITING_BYTES;

	if (fits) {
		notices->waiting_bytes += size_of(notice);
		list_append(&notices->waiting, &notice->link);
		if (notices->reader)
			wakeup_send(notices->reader);
	}
	pthread_mutex_unlock(&notices->lock);
	return fits;
}

void purge_notices_post(struct purge_notices *notices, const struct address *client,
			unsigned status, const struct purge_rule *rules, size_t count)
{
	struct purge_notice *notice = copy_rules(rules, count);

	if (notice) {
		notice->client = *client;
		notice->status = status;
		if (enqueue(notices, notice))
			return;
		purge_notice_free(notice);
	}
	metric_add(&unaudited, 1);
}

struct purge_notice *purge_notices_take(struct purge_notices *notices)
{
	pthread_mutex_lock(&notices->lock);

	struct list *link = list_pop(&notices->waiting);
	struct purge_notice *notice = link ? CONTAINER_OF(link, struct purge_notice, link) : NULL;

	if (notice)
		notices->waiting_bytes -= size_of(notice);
	pthread_mutex_unlock(&notices->lock);
	return notice;
}

void purge_notice_free(struct purge_notice *notice)
{
	arena_release(&notice->arena);
}
