#include "cluster/etcd/follower.h"

#include "base/thread.h"

#define RETRY_MS 500

static bool read_again(struct follower *follower)
{
	struct etcd_result result = { 0 };
	bool done = follower->read(follower, &result);

	etcd_result_release(&result);
	return done;
}

/* After any trouble it starts over: the etcd that comes back may be another. */
static void follow_until_trouble(struct follower *follower)
{
	struct etcd_result result = { 0 };
	struct etcd_watch *watch =
		follower->read(follower, &result)
			? etcd_watch_open(follower->etcd, follower->prefix, &result)
			: NULL;
	bool going = watch != NULL;

	etcd_result_release(&result);
	while (going) {
		struct error ignored;
		enum etcd_watch_outcome outcome =
			etcd_watch_next(watch, INT64_MAX, &result, &ignored);

		etcd_result_release(&result);
		going = outcome == ETCD_WATCH_IDLE ||
			(outcome == ETCD_WATCH_EVENTS && read_again(follower));
	}
	etcd_watch_close(watch);
}

static void *follow(void *argument)
{
	struct follower *follower = argument;

	do
		follow_until_trouble(follower);
	while (etcd_pause(follower->etcd, RETRY_MS));
	return NULL;
}

bool follower_start(struct follower *follower, const char *name, struct error *error)
{
	follower->started = thread_start(&follower->thread, name, follow, follower, error);
	return follower->started;
}

void follower_stop(struct follower *follower)
{
	if (!follower->started)
		return;
	etcd_cancel(follower->etcd);
	pthread_join(follower->thread, NULL);
	follower->started = false;
}
