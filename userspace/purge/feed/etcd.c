#include "purge/feed/etcd.h"

#include <stdlib.h>

static void cancel(struct feed_source *source)
{
	etcd_cancel(etcd_source(source)->etcd);
}

static void destroy(struct feed_source *source)
{
	struct etcd_source *self = etcd_source(source);

	etcd_watch_close(self->watch);
	etcd_destroy(self->etcd);
	free(self);
}

struct feed_source *feed_etcd_create(struct feed *feed, struct error *error)
{
	const struct config_etcd *settings = &feed->config->cluster->etcd;
	struct etcd_source *self = malloc(sizeof(*self));

	if (!self) {
		error_format(error, "out of memory");
		return NULL;
	}
	*self = (struct etcd_source){
		.source = { "etcd", settings->timeout_ms * (int64_t)(settings->endpoints.count + 1),
			    feed_etcd_follow, feed_etcd_report, feed_etcd_append, feed_etcd_survey,
			    cancel, destroy },
		.feed = feed,
		.etcd = cluster_connect(feed->cluster, error),
	};
	if (self->etcd)
		return &self->source;
	free(self);
	return NULL;
}
