#include "kernel/sockmap.h"

#include <errno.h>
#include <linux/sockios.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "kernel/object.h"
#include "sockmap.skel.h"

#define SESSIONS_BYTES (SOCKMAP_MAX_SESSIONS * sizeof(struct sockmap_session))

struct notices {
	int fd;
	struct ring_buffer *reader;
	void (*take)(uint32_t session_index);
};

struct sockmap {
	struct sockmap_bpf *object;
	struct sockmap_table *table;
	struct sockmap_session *sessions;

	pthread_mutex_t lock; /* over the next two */
	uint16_t unused[SOCKMAP_MAX_SESSIONS];
	size_t unused_count;

	unsigned notices_count;
	struct notices notices[];
};

static int take_notice(void *context, void *notice, size_t size)
{
	(void)size;
	((struct notices *)context)->take(*(uint32_t *)notice);
	return 0;
}

static bool open_notices(struct sockmap *sockmap, unsigned worker)
{
	struct notices *notices = &sockmap->notices[worker];

	notices->fd = bpf_map_create(BPF_MAP_TYPE_RINGBUF, "notice_ring", 0, 0,
				     SOCKMAP_NOTICE_RING_BYTES, NULL);
	if (notices->fd < 0)
		return false;
	sockmap->notices_count++;
	notices->reader = ring_buffer__new(notices->fd, take_notice, notices, NULL);
	return notices->reader && bpf_map_update_elem(bpf_map__fd(sockmap->object->maps.notices_v1),
						      &worker, &notices->fd, BPF_ANY) == 0;
}

static void *share(const struct bpf_map *map, size_t size)
{
	void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, bpf_map__fd(map), 0);

	return memory == MAP_FAILED ? NULL : memory;
}

static bool attach(const struct bpf_program *program, const struct bpf_map *map)
{
	return bpf_prog_attach(bpf_program__fd(program), bpf_map__fd(map),
			       BPF_SK_SKB_STREAM_VERDICT, 0) == 0;
}

static bool set_up(struct sockmap *sockmap, unsigned worker_count)
{
	struct sockmap_bpf *object = sockmap->object;

	for (unsigned i = 0; i < worker_count; i++)
		if (!open_notices(sockmap, i))
			return false;
	sockmap->table = share(object->maps.slots_v1, sizeof(*sockmap->table));
	sockmap->sessions = share(object->maps.sessions_v1, SESSIONS_BYTES);
	return sockmap->table && sockmap->sessions &&
	       attach(object->progs.shard_request, object->maps.clients_v1) &&
	       attach(object->progs.return_response, object->maps.lanes_v1);
}

/* Only the counters carry over a restart: the other maps describe one process's sockets. */
static bool pin(struct bpf_object *object, const char *directory, struct error *error)
{
	struct bpf_program *program;
	struct bpf_map *map;

	bpf_object__for_each_map(map, object) {
		if (!bpf_map__pin_path(map) && !bpf_map__is_internal(map) &&
		    !kernel_pin(bpf_map__fd(map), directory, bpf_map__name(map), error))
			return false;
	}
	bpf_object__for_each_program(program, object) {
		if (!kernel_pin(bpf_program__fd(program), directory, bpf_program__name(program),
				error))
			return false;
	}
	return true;
}

static bool load(struct sockmap *sockmap, const char *directory, unsigned worker_count,
		 struct error *error)
{
	sockmap->object = sockmap_bpf__open();
	if (!sockmap->object)
		return error_set(error, "cannot open the sockmap programs: %s", strerror(errno));
	bpf_map__set_max_entries(sockmap->object->maps.notices_v1, worker_count);
	if (!kernel_make_directory(directory, error) ||
	    !kernel_load(sockmap->object->obj, directory, error))
		return false;
	if (!set_up(sockmap, worker_count))
		return error_set(error, "cannot set up the sockmap: %s", strerror(errno));
	return pin(sockmap->object->obj, directory, error);
}

struct sockmap *sockmap_open(const char *directory, unsigned worker_count, struct error *error)
{
	struct sockmap *sockmap =
		calloc(1, sizeof(*sockmap) + worker_count * sizeof(*sockmap->notices));

	if (!sockmap) {
		error_format(error, "out of memory");
		return NULL;
	}
	pthread_mutex_init(&sockmap->lock, NULL);
	for (uint16_t i = SOCKMAP_MAX_SESSIONS; i--;)
		sockmap->unused[sockmap->unused_count++] = i;
	if (load(sockmap, directory, worker_count, error))
		return sockmap;
	sockmap_close(sockmap);
	return NULL;
}

void sockmap_close(struct sockmap *sockmap)
{
	if (!sockmap)
		return;
	for (unsigned i = 0; i < sockmap->notices_count; i++) {
		ring_buffer__free(sockmap->notices[i].reader);
		close(sockmap->notices[i].fd);
	}
	if (sockmap->table)
		munmap(sockmap->table, sizeof(*sockmap->table));
	if (sockmap->sessions)
		munmap(sockmap->sessions, SESSIONS_BYTES);
	sockmap_bpf__destroy(sockmap->object);
	pthread_mutex_destroy(&sockmap->lock);
	free(sockmap);
}

struct sockmap_table *sockmap_table(struct sockmap *sockmap)
{
	return sockmap->table;
}

bool sockmap_read_counts(const struct sockmap *sockmap, uint64_t counts[SOCKMAP_REASON_COUNT])
{
	return kernel_read_counters(bpf_map__fd(sockmap->object->maps.verdicts_v1), counts,
				    SOCKMAP_REASON_COUNT);
}

size_t sockmap_session_count(struct sockmap *sockmap)
{
	pthread_mutex_lock(&sockmap->lock);

	size_t count = SOCKMAP_MAX_SESSIONS - sockmap->unused_count;

	pthread_mutex_unlock(&sockmap->lock);
	return count;
}

int sockmap_notice_descriptor(const struct sockmap *sockmap, unsigned worker)
{
	return sockmap->notices[worker].fd;
}

void sockmap_take_notices(struct sockmap *sockmap, unsigned worker,
			  void (*take)(uint32_t session_index))
{
	sockmap->notices[worker].take = take;
	ring_buffer__consume(sockmap->notices[worker].reader);
}

struct sockmap_session *sockmap_begin_session(struct sockmap *sockmap, unsigned worker)
{
	struct sockmap_session *session = NULL;

	pthread_mutex_lock(&sockmap->lock);
	if (sockmap->unused_count)
		session = &sockmap->sessions[sockmap->unused[--sockmap->unused_count]];
	pthread_mutex_unlock(&sockmap->lock);
	if (!session)
		return NULL;
	session->recalled = true;
	session->worker = worker;
	memset(session->lane_owners, SOCKMAP_NOBODY, sizeof(session->lane_owners));
	return session;
}

void sockmap_end_session(struct sockmap *sockmap, struct sockmap_session *session)
{
	*session = (struct sockmap_session){ .state = SOCKMAP_TAKEN };
	pthread_mutex_lock(&sockmap->lock);
	sockmap->unused[sockmap->unused_count++] =
		(uint16_t)sockmap_session_index(sockmap, session);
	pthread_mutex_unlock(&sockmap->lock);
}

uint32_t sockmap_session_index(const struct sockmap *sockmap, const struct sockmap_session *session)
{
	return (uint32_t)(session - sockmap->sessions);
}

bool sockmap_set_host(struct sockmap_session *session, struct slice host, struct slice name)
{
	if (!name.length || host.length + 2 > sizeof(session->host))
		return false;
	memcpy(mempcpy(session->host, host.data, host.length), (char[]){ '\r', '\n' }, 2);
	session->host_length = (uint32_t)host.length + 2;
	session->name_length = (uint16_t)name.length;
	return true;
}

static uint64_t cookie_of(int fd)
{
	uint64_t cookie = 0;

	getsockopt(fd, SOL_SOCKET, SO_COOKIE, &cookie, &(socklen_t){ sizeof(cookie) });
	return cookie;
}

/*
 * Setting the default again takes the socket's lock, so it waits for a program that is running, and
 * has the program run on whatever is still in the receive queue.
 */
static void catch_up(int fd)
{
	setsockopt(fd, SOL_SOCKET, SO_RCVLOWAT, &(int){ 1 }, sizeof(int));
}

static bool add(struct sockmap *sockmap, const struct bpf_map *map, uint32_t key, int fd)
{
	int places = bpf_map__fd(sockmap->object->maps.places_v1);
	uint64_t cookie = cookie_of(fd);

	if (bpf_map_update_elem(places, &cookie, &key, BPF_ANY) != 0)
		return false;
	if (bpf_map_update_elem(bpf_map__fd(map), &key, &(uint64_t){ (uint64_t)fd }, BPF_ANY) !=
	    0) {
		bpf_map_delete_elem(places, &cookie);
		return false;
	}
	catch_up(fd);
	return true;
}

bool sockmap_add_client(struct sockmap *sockmap, struct sockmap_session *session, int fd)
{
	return add(sockmap, sockmap->object->maps.clients_v1,
		   sockmap_session_index(sockmap, session), fd);
}

bool sockmap_add_lane(struct sockmap *sockmap, struct sockmap_session *session, unsigned lane,
		      uint8_t owner, int fd)
{
	uint32_t key = sockmap_session_index(sockmap, session) * SOCKMAP_LANES + lane;

	session->next_sequence[1 + lane] = 0;
	if (!add(sockmap, sockmap->object->maps.lanes_v1, key, fd))
		return false;
	session->lane_owners[lane] = owner;
	return true;
}

void sockmap_release(struct sockmap *sockmap, int fd)
{
	uint64_t cookie = cookie_of(fd);

	/* A FIN shows before the program has seen the bytes that came with it. */
	catch_up(fd);
	bpf_map_delete_elem(bpf_map__fd(sockmap->object->maps.places_v1), &cookie);
	catch_up(fd);
}

bool sockmap_is_flushed(const struct sockmap_session *session, int fd)
{
	struct tcp_info info = { 0 };
	int queued_bytes = 0;

	/* In this order, an acknowledgement between the two calls can only make the sum too low. */
	getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){ sizeof(info) });
	ioctl(fd, SIOCOUTQ, &queued_bytes);
	return info.tcpi_bytes_acked + (uint64_t)queued_bytes >=
	       session->written_bytes + session->answered_bytes;
}
