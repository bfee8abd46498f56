#include "cache/resume/receipt.h"

#include "cache/resume/fingerprint.h"

static void insert(struct receipt_run **list, struct receipt_run run, struct arena *arena)
{
	struct receipt_run *added =
		run.range.start < run.range.end ? arena_allocate(arena, sizeof(*added)) : NULL;

	if (!added)
		return;
	while (*list && (*list)->range.start <= run.range.start)
		list = &(*list)->next;
	*added = run;
	added->next = *list;
	*list = added;
}

void receipt_note_sent(struct receipt *receipt, struct range range, struct arena *arena)
{
	insert(&receipt->sent, (struct receipt_run){ .range = range }, arena);
}

void receipt_note_known(struct receipt *receipt, struct range range, struct identifier fingerprint,
			struct arena *arena)
{
	receipt_note_run(receipt,
			 (struct receipt_run){ NULL, range, fingerprint, fingerprint_seed() },
			 arena);
}

void receipt_note_run(struct receipt *receipt, struct receipt_run run, struct arena *arena)
{
	insert(&receipt->known, run, arena);
	receipt->known_count++;
}

uint64_t receipt_sent_end(const struct receipt *receipt)
{
	uint64_t end = 0;

	for (const struct receipt_run *sent = receipt->sent; sent; sent = sent->next)
		end = MAX(end, sent->range.end);
	return end;
}

static bool was_partly_sent(const struct receipt *receipt, struct range range)
{
	for (const struct receipt_run *sent = receipt->sent; sent; sent = sent->next)
		if (sent->range.start < range.end && range.start < sent->range.end)
			return true;
	return false;
}

/* All fingerprints are true of the version that is being sent, so the wider one says it all. */
static bool is_within_another(const struct receipt *receipt, const struct receipt_run *run)
{
	for (const struct receipt_run *other = receipt->known; other; other = other->next)
		if (other != run && other->range.start <= run->range.start &&
		    run->range.end <= other->range.end)
			return true;
	return false;
}

void receipt_prune(struct receipt *receipt)
{
	for (struct receipt_run **run = &receipt->known; *run;) {
		if (was_partly_sent(receipt, (*run)->range) && !is_within_another(receipt, *run))
			run = &(*run)->next;
		else
			*run = (*run)->next;
	}
}

bool receipt_find_gap(const struct receipt *receipt, struct range *gap)
{
	for (const struct receipt_run *sent = receipt->sent; sent; sent = sent->next) {
		const struct receipt_run *known = receipt->known;

		*gap = sent->range;
		for (; known && known->range.start <= gap->start; known = known->next)
			gap->start = MAX(gap->start, known->range.end);
		if (known)
			gap->end = MIN(gap->end, known->range.start);
		if (gap->start < gap->end)
			return true;
	}
	return false;
}
