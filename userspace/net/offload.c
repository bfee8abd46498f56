#include "net/offload.h"

#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/thread.h"

#define HELPER_NICENESS 10

struct offload {
	pthread_mutex_t lock;
	pthread_cond_t changed;
	struct list jobs;
	bool stopping;
	unsigned thread_count;
	pthread_t threads[];
};

/* NULL once the queue is empty and the helpers are told to stop. */
static struct offload_job *take_job(struct offload *offload)
{
	struct list *link;

	pthread_mutex_lock(&offload->lock);
	while (!(link = list_pop(&offload->jobs)) && !offload->stopping)
		pthread_cond_wait(&offload->changed, &offload->lock);
	pthread_mutex_unlock(&offload->lock);
	return link ? CONTAINER_OF(link, struct offload_job, link) : NULL;
}

static void *run_helper(void *offload)
{
	struct offload_job *job;

	setpriority(PRIO_PROCESS, (id_t)gettid(), HELPER_NICENESS);
	while ((job = take_job(offload))) {
		job->work(job);
		wakeup_send(&job->done);
	}
	return NULL;
}

struct offload *offload_create(unsigned threads, struct error *error)
{
	struct offload *offload = calloc(1, sizeof(*offload) + threads * sizeof(pthread_t));

	if (!offload) {
		error_format(error, "out of memory");
		return NULL;
	}
	pthread_mutex_init(&offload->lock, NULL);
	pthread_cond_init(&offload->changed, NULL);
	list_init(&offload->jobs);
	for (; offload->thread_count < threads; offload->thread_count++) {
		if (!thread_start(&offload->threads[offload->thread_count], "offload", run_helper,
				  offload, error)) {
			offload_destroy(offload);
			return NULL;
		}
	}
	return offload;
}

void offload_destroy(struct offload *offload)
{
	if (!offload)
		return;
	pthread_mutex_lock(&offload->lock);
	offload->stopping = true;
	pthread_cond_broadcast(&offload->changed);
	pthread_mutex_unlock(&offload->lock);
	for (unsigned i = 0; i < offload->thread_count; i++)
		pthread_join(offload->threads[i], NULL);
	pthread_cond_destroy(&offload->changed);
	pthread_mutex_destroy(&offload->lock);
	free(offload);
}

void offload_submit(struct offload *offload, struct offload_job *job,
		    void (*work)(struct offload_job *job), struct task *done)
{
	job->work = work;
	wakeup_init(&job->done, done);
	pthread_mutex_lock(&offload->lock);
	list_append(&offload->jobs, &job->link);
	pthread_cond_signal(&offload->changed);
	pthread_mutex_unlock(&offload->lock);
}
