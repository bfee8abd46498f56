#include "kernel/xdp.h"

#include <fcntl.h>
#include <limits.h>
#include <netinet/in.h>
#include <stdio.h>
#include <sys/file.h>
#include <unistd.h>

#include "base/random.h"
#include "kernel/object.h"
#include "upgrade/inheritance.h"
#include "xdp.skel.h"

#define SECOND_NS 1000000000

static const uint32_t only_entry;

int kernel_xdp_lock(const char *directory, struct error *error)
{
	int fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	if (fd < 0) {
		error_format(error, "cannot open %s: %s", directory, strerror(errno));
		return -1;
	}
	if (flock(fd, LOCK_EX | LOCK_NB) == 0)
		return fd;
	close(fd);
	error_format(error, "a running node uses %s; stop it first", directory);
	return -1;
}

struct xdp_bpf *kernel_xdp_open_object(const struct kernel_xdp *xdp, bool defers,
				       struct error *error)
{
	LIBBPF_OPTS(bpf_object_open_opts, options, .pin_root_path = xdp->directory);
	struct xdp_bpf *object = xdp_bpf__open_opts(&options);

	if (!object) {
		error_format(error, "cannot open the XDP program: %s", strerror(errno));
		return NULL;
	}
	object->rodata->token = xdp->token;
	bpf_program__set_autoload(object->progs.ringside_xdp, !defers);
	bpf_program__set_autoload(object->progs.ringside_shared, defers);
	bpf_program__set_autoload(object->progs.ringside_worker, defers);
	bpf_map__set_max_entries(object->maps.workers, MAX(libbpf_num_possible_cpus(), 1));
	return object;
}

static bool load(struct kernel_xdp *xdp, struct error *error)
{
	struct xdp_bpf *object = xdp->object = kernel_xdp_open_object(xdp, false, error);

	if (!object || !kernel_load(object->obj, xdp->directory, error))
		return false;
	xdp->program_fd = bpf_program__fd(object->progs.ringside_xdp);
	xdp->blocked_ipv4_fd = bpf_map__fd(object->maps.blocked_ipv4_v1);
	xdp->blocked_ipv6_fd = bpf_map__fd(object->maps.blocked_ipv6_v1);
	xdp->members_fd = bpf_map__fd(object->maps.members_v1);
	xdp->terms_fd = bpf_map__fd(object->maps.terms_v1);
	xdp->heartbeats_fd = bpf_map__fd(object->maps.heartbeats_v1);
	xdp->uneven_fd = bpf_map__fd(object->maps.uneven_v1);
	xdp->flows_fd = bpf_map__fd(object->maps.flows_v1);
	xdp->settings_fd = bpf_map__fd(object->maps.xdp_settings_v1);
	xdp->counts_fd = bpf_map__fd(object->maps.xdp_counts_v1);
	return true;
}

static bool is_wanted(const struct kernel_xdp_options *options, const struct xdp_service *entry)
{
	for (size_t i = 0; i < options->service_count; i++) {
		struct xdp_service service = options->services[i];

		if (!entry->protocol && service.protocol == IPPROTO_TCP)
			service.port = service.protocol = 0;
		if (memcmp(&service, entry, sizeof(service)) == 0)
			return true;
	}
	return false;
}

/* A former program may be running, so what stays is never missing, even for a moment. */
static bool set_services(int fd, const struct kernel_xdp_options *options, struct error *error)
{
	struct xdp_service entry, next;
	bool has_next = bpf_map_get_next_key(fd, NULL, &next) == 0;
	const uint8_t present = 1;

	while (has_next) {
		entry = next;
		has_next = bpf_map_get_next_key(fd, &entry, &next) == 0;
		if (!is_wanted(options, &entry))
			bpf_map_delete_elem(fd, &entry);
	}
	for (size_t i = 0; i < options->service_count; i++) {
		const struct xdp_service *service = &options->services[i];

		entry = (struct xdp_service){ .address = service->address };
		if (bpf_map_update_elem(fd, service, &present, BPF_ANY) != 0 ||
		    (service->protocol == IPPROTO_TCP &&
		     bpf_map_update_elem(fd, &entry, &present, BPF_ANY) != 0))
			return error_set(error, "cannot list a service, of at most %d: %s",
					 XDP_MAX_SERVICES, strerror(errno));
	}
	return true;
}

struct address kernel_socket_address(const struct xdp_address *ip, uint16_t port)
{
	struct address address = { 0 };

	if (xdp_is_ipv4(ip)) {
		address.v4 = (struct sockaddr_in){ .sin_family = AF_INET, .sin_port = htons(port) };
		memcpy(&address.v4.sin_addr, ip->bytes + 12, sizeof(address.v4.sin_addr));
	} else {
		address.v6 =
			(struct sockaddr_in6){ .sin6_family = AF_INET6, .sin6_port = htons(port) };
		memcpy(&address.v6.sin6_addr, ip->bytes, sizeof(address.v6.sin6_addr));
	}
	return address;
}

struct xdp_settings kernel_xdp_settings(const struct kernel_xdp *xdp)
{
	struct xdp_settings settings = { 0 };

	bpf_map_lookup_elem(xdp->settings_fd, &only_entry, &settings);
	return settings;
}

void kernel_xdp_set_settings(const struct kernel_xdp *xdp, const struct xdp_settings *settings)
{
	bpf_map_update_elem(xdp->settings_fd, &only_entry, settings, BPF_ANY);
}

uint64_t kernel_xdp_service_bits(const struct kernel_xdp *xdp)
{
	uint64_t bits = 0;

	if (bpf_map_get_next_key(xdp->uneven_fd, NULL, &(struct xdp_uneven){ 0 }) == 0)
		return UINT64_MAX;
	for (size_t i = 0; i < xdp->service_count; i++)
		bits |= xdp_service_bit(&xdp->services[i].address, xdp->services[i].port);
	return bits;
}

static void apply_options(const struct kernel_xdp *xdp, const struct kernel_xdp_options *options)
{
	struct xdp_settings settings = kernel_xdp_settings(xdp);
	struct xdp_uneven key;

	/* Without steering, nobody keeps these current. */
	while (!options->self && bpf_map_get_next_key(xdp->uneven_fd, NULL, &key) == 0 &&
	       bpf_map_delete_elem(xdp->uneven_fd, &key) == 0)
		continue;
	settings.service_bits = kernel_xdp_service_bits(xdp);
	settings.syn_interval_ns = options->syn_rate ? SECOND_NS / options->syn_rate : 0;
	settings.syn_credit_ns = settings.syn_interval_ns * (MAX(options->syn_burst, 1) - 1);
	settings.self = options->self;
	settings.tunnel_port = options->tunnel_port;
	kernel_xdp_set_settings(xdp, &settings);
}

bool kernel_xdp_configure(const struct kernel_xdp *xdp, struct error *error)
{
	if (!set_services(bpf_map__fd(xdp->object->maps.services_v1), &xdp->options, error))
		return false;
	apply_options(xdp, &xdp->options);
	return true;
}

static int inherit_or_lock(const char *directory, struct error *error)
{
	char name[sizeof(KERNEL_XDP_LOCK_PREFIX) + PATH_MAX];

	(void)snprintf(name, sizeof(name), KERNEL_XDP_LOCK_PREFIX "%s", directory);

	int fd = inheritance_take(name);

	if (fd < 0)
		fd = kernel_xdp_lock(directory, error);
	if (fd >= 0)
		inheritance_offer(name, fd);
	return fd;
}

struct kernel_xdp *kernel_xdp_open(const struct kernel_xdp_options *options, struct error *error)
{
	struct kernel_xdp *xdp;

	if (!kernel_is_permitted(error) || !kernel_make_directory(options->directory, error))
		return NULL;
	xdp = calloc(1, sizeof(*xdp) + options->service_count * sizeof(*xdp->services));
	if (!xdp) {
		error_format(error, "out of memory");
		return NULL;
	}
	xdp->services = (struct xdp_service *)(xdp + 1);
	for (; xdp->service_count < options->service_count; xdp->service_count++)
		xdp->services[xdp->service_count] = options->services[xdp->service_count];
	xdp->directory = options->directory;
	xdp->token = random_u64() ?: 1;
	xdp->options = *options;
	xdp->options.services = xdp->services;
	xdp->lock_fd = inherit_or_lock(options->directory, error);
	if (xdp->lock_fd < 0 || !load(xdp, error) || !kernel_xdp_configure(xdp, error)) {
		kernel_xdp_close(xdp);
		return NULL;
	}
	return xdp;
}

void kernel_xdp_close(struct kernel_xdp *xdp)
{
	if (!xdp)
		return;
	xdp_bpf__destroy(xdp->object);
	inheritance_withdraw(xdp->lock_fd);
	if (xdp->lock_fd >= 0)
		close(xdp->lock_fd);
	free(xdp);
}

size_t kernel_xdp_read_members(const struct kernel_xdp *xdp,
			       struct xdp_member members[XDP_MAX_MEMBERS])
{
	uint32_t ids[XDP_MAX_MEMBERS], position, count = XDP_MAX_MEMBERS;
	int result =
		bpf_map_lookup_batch(xdp->members_fd, NULL, &position, ids, members, &count, NULL);

	if (result != 0 && errno != ENOENT)
		return 0;
	for (size_t i = 0; i < count; i++)
		members[i].name[sizeof(members[i].name) - 1] = '\0';
	return count;
}
