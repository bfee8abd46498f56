#include "relay/skew.h"

#include <stdio.h>
#include <xxhash.h>

#include "cluster/view.h"

/* A site that takes longer for all the samples is too quiet for skew to matter. */
#define WINDOW_MS 60000

/* Fewer files would not spread evenly, and a single hot one is copied anyway. */
#define MIN_FILES 16

#define MIN_PERCENT 10
#define ALWAYS_PERCENT 50

void skew_note(struct skew *skew, struct slice zone, bool is_by_url,
	       const struct http_request *request, int64_t now_ms)
{
	struct slice rest = request->target, path = slice_cut(&rest, '?'), directory = path;
	struct skew_sample sample = { .taken_ms = now_ms };

	if (!is_by_url) {
		while (directory.length && directory.data[directory.length - 1] != '/')
			directory.length--;
		sample.file = (uint32_t)XXH3_64bits(path.data, path.length) | 1;
		sample.slot = cluster_slot(request->host, path);
		(void)snprintf(sample.zone, sizeof(sample.zone), "%.*s", SLICE_PRINT(zone));
		(void)snprintf(sample.directory, sizeof(sample.directory), "%.*s%.*s",
			       SLICE_PRINT(request->host), SLICE_PRINT(directory));
	}
	if (pthread_mutex_trylock(&skew->lock) != 0)
		return;
	skew->samples[skew->next++ % SKEW_SAMPLES] = sample;
	pthread_mutex_unlock(&skew->lock);
}

static bool is_first_of_its_file(const struct skew *skew, size_t index)
{
	for (size_t i = 0; i < index; i++)
		if (skew->samples[i].file == skew->samples[index].file)
			return false;
	return true;
}

static unsigned find_locked(const struct skew *skew, struct skew_sample *worst)
{
	bool is_first[SKEW_SAMPLES];
	unsigned most = 0;

	for (size_t i = 0; i < SKEW_SAMPLES; i++)
		is_first[i] = is_first_of_its_file(skew, i);
	for (size_t i = 0; i < SKEW_SAMPLES; i++) {
		unsigned requests = 0, files = 0;

		for (size_t j = i; skew->samples[i].file && j < SKEW_SAMPLES; j++) {
			bool is_same = skew->samples[j].file &&
				       skew->samples[j].slot == skew->samples[i].slot;

			requests += is_same;
			files += is_same && is_first[j];
		}
		if (files >= MIN_FILES && requests > most) {
			most = requests;
			*worst = skew->samples[i];
		}
	}
	return most * 100 / SKEW_SAMPLES;
}

unsigned skew_find(struct skew *skew, size_t member_count, int64_t now_ms,
		   struct skew_sample *worst)
{
	if (member_count < 2)
		return 0;
	pthread_mutex_lock(&skew->lock);

	bool is_busy = skew->next >= SKEW_SAMPLES &&
		       now_ms - skew->samples[skew->next % SKEW_SAMPLES].taken_ms <= WINDOW_MS;
	unsigned percent = is_busy ? find_locked(skew, worst) : 0;

	pthread_mutex_unlock(&skew->lock);

	/* Twice a member's fair share. */
	size_t limit = MAX(MIN_PERCENT, MIN(ALWAYS_PERCENT, 200 / member_count));

	return percent > limit ? percent : 0;
}
