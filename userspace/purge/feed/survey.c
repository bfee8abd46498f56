/* Reports of who has applied what. */
#include "base/clock.h"
#include "purge/feed/private.h"

/* Waits that overlap share a survey this fresh, so that their number does not load the source. */
#define SHARED_SURVEY_US 2000

void feed_append_reader(struct buffer *report, const struct purge_position *position,
			struct slice name)
{
	buffer_printf(report, "%s %.*s\n", purge_position_format(position).text, SLICE_PRINT(name));
}

bool feed_is_placeholder(struct slice name)
{
	return slice_starts_with(name, SLICE("*"));
}

bool feed_next_reader(struct slice *report, struct purge_position *position, struct slice *name)
{
	*name = slice_cut(report, '\n');
	return purge_position_parse(position, slice_cut(name, ' ')) &&
	       cluster_name_is_valid(slice_skip(*name, feed_is_placeholder(*name)));
}

static bool take_survey(struct feed *feed, struct buffer *report, struct error *error)
{
	buffer_release(report);
	if (!feed->source) {
		pthread_mutex_lock(&feed->lock);
		feed_write_report_locked(feed, report);
		pthread_mutex_unlock(&feed->lock);
	} else if (!feed->source->survey(feed->source, report, error)) {
		return false;
	}
	return !report->failed || error_set(error, "out of memory");
}

static void run_survey(struct offload_job *job)
{
	struct feed_survey *survey = CONTAINER_OF(job, struct feed_survey, job);
	struct feed *feed = survey->feed;
	struct feed_survey *latest = &feed->surveyed;
	int64_t now_us = clock_monotonic_us();

	if (latest->since_us <= survey->since_us || now_us - feed->surveyed_us > SHARED_SURVEY_US) {
		latest->since_us = now_us;
		latest->succeeded = take_survey(feed, &latest->report, &latest->error);
		feed->surveyed_us = clock_monotonic_us();
	}
	buffer_release(&survey->report);
	buffer_append(&survey->report, buffer_slice(&latest->report));
	survey->error = latest->error;
	survey->succeeded = latest->succeeded &&
			    (!survey->report.failed || error_set(&survey->error, "out of memory"));
}

void feed_survey_start(struct feed *feed, struct feed_survey *survey, struct task *done)
{
	survey->feed = feed;
	if (feed->surveyor) {
		offload_submit(feed->surveyor, &survey->job, run_survey, done);
	} else {
		survey->succeeded = take_survey(feed, &survey->report, &survey->error);
		task_schedule(done);
	}
}

int64_t feed_longest_lease_ms(const struct feed *feed)
{
	const struct config *config = feed->config;

	return MAX(config->feed->feed_lease_ms, config->cluster ? config->cluster->lease_ms : 0);
}

void feed_read_lags(struct feed *feed, const struct cluster_view *view, int64_t *lags)
{
	struct purge_position head = purge_log_position(feed->purges), position;
	struct buffer report = { 0 };
	struct error error;
	struct slice name;

	for (size_t i = 0; i < view->member_count; i++)
		lags[i] = -1;
	if (!cluster_is_joined(feed->cluster, NULL) || !take_survey(feed, &report, &error))
		buffer_release(&report);
	for (struct slice rest = buffer_slice(&report); feed_next_reader(&rest, &position, &name);)
		if (purge_position_covers(&position, &head))
			head = position;
	for (struct slice rest = buffer_slice(&report);
	     feed_next_reader(&rest, &position, &name);) {
		uint8_t member = cluster_view_find(view, name);

		if (member != CLUSTER_NOBODY && position.log == head.log)
			lags[member] =
				MAX(lags[member], (int64_t)(head.sequence - position.sequence));
	}
	buffer_release(&report);
}
