#include "anycast/shedder.h"

#include <semaphore.h>
#include <stdlib.h>

#include "base/thread.h"

struct shedder {
	struct cluster *cluster;
	unsigned floor_percent;
	pthread_t thread;
	sem_t asked;
	atomic_bool is_wanted, is_allowed, must_stop;
};

static void *run(void *argument)
{
	struct shedder *shedder = argument;
	struct error refusal;

	for (;;) {
		sem_wait(&shedder->asked);
		while (sem_trywait(&shedder->asked) == 0)
			continue;
		if (atomic_load(&shedder->must_stop))
			return NULL;

		bool wanted = atomic_load(&shedder->is_wanted);
		bool done = cluster_set_shedding(shedder->cluster, wanted, shedder->floor_percent,
						 &refusal);

		atomic_store(&shedder->is_allowed, wanted && done);
	}
}

struct shedder *shedder_start(struct cluster *cluster, unsigned floor_percent, struct error *error)
{
	struct shedder *shedder = malloc(sizeof(*shedder));

	if (!shedder) {
		error_format(error, "out of memory");
		return NULL;
	}
	*shedder = (struct shedder){ .cluster = cluster, .floor_percent = floor_percent };
	sem_init(&shedder->asked, 0, 0);
	if (thread_start(&shedder->thread, "shedder", run, shedder, error))
		return shedder;
	free(shedder);
	return NULL;
}

void shedder_ask(struct shedder *shedder, bool wants_to_shed)
{
	if (atomic_exchange(&shedder->is_wanted, wants_to_shed) || wants_to_shed)
		sem_post(&shedder->asked);
}

bool shedder_is_allowed(const struct shedder *shedder)
{
	return atomic_load(&shedder->is_allowed);
}

void shedder_stop(struct shedder *shedder)
{
	if (!shedder)
		return;
	atomic_store(&shedder->must_stop, true);
	sem_post(&shedder->asked);
	pthread_join(shedder->thread, NULL);
	sem_destroy(&shedder->asked);
	free(shedder);
}
