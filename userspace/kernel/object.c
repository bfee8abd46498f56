#include "kernel/object.h"

#include <errno.h>
#include <limits.h>
#include <linux/capability.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <unistd.h>

#define BPFFS "/sys/fs/bpf"
#define REFUSAL_MARK "Kernel error message: " /* libbpf hands those on only as warnings */

/* libbpf's first warning of a load names the cause; those after it only tell of giving up. */
static __thread char first_warning[256];
static __thread char last_refusal[256];

static int keep_first_warning(enum libbpf_print_level level, const char *format, va_list arguments)
{
	char warning[sizeof(first_warning)];
	const char *refusal;

	if (level != LIBBPF_WARN)
		return 0;
	vsnprintf(warning, sizeof(warning), format, arguments);
	warning[strcspn(warning, "\n")] = '\0';
	if (!first_warning[0])
		memcpy(first_warning, warning, sizeof(warning));
	refusal = strstr(warning, REFUSAL_MARK);
	if (refusal)
		snprintf(last_refusal, sizeof(last_refusal), "%s", refusal + strlen(REFUSAL_MARK));
	return 0;
}

bool kernel_take_refusal(struct error *refusal)
{
	error_format(refusal, "%s", last_refusal);
	last_refusal[0] = '\0';
	return refusal->text[0];
}

__attribute__((constructor)) static void keep_libbpf_off_the_log(void)
{
	libbpf_set_print(keep_first_warning);
}

static bool has_capability(const struct __user_cap_data_struct *sets, unsigned capability)
{
	return sets[CAP_TO_INDEX(capability)].effective & CAP_TO_MASK(capability);
}

bool kernel_is_permitted(struct error *reason)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = { 0 };

	/* CAP_BPF is not enough to find an attached program by its id, as replacing it takes. */
	syscall(SYS_capget, &header, sets);
	return (has_capability(sets, CAP_SYS_ADMIN) && has_capability(sets, CAP_NET_ADMIN)) ||
	       error_set(reason,
			 "loading BPF takes CAP_SYS_ADMIN and CAP_NET_ADMIN; start as root, "
			 "and set the key 'user' to drop it afterwards");
}

bool kernel_is_on_bpffs(const char *path)
{
	struct statfs filesystem;

	return statfs(path, &filesystem) == 0 && (uint32_t)filesystem.f_type == BPF_FS_MAGIC;
}

bool kernel_make_directory(const char *directory, struct error *error)
{
	bool made;

	if (strncmp(directory, BPFFS "/", strlen(BPFFS "/")) == 0 && !kernel_is_on_bpffs(BPFFS) &&
	    mount("bpf", BPFFS, "bpf", MS_NOSUID | MS_NODEV | MS_NOEXEC, "mode=0700") != 0)
		return error_set(error,
				 "cannot mount " BPFFS ": %s; run 'mount -t bpf bpf " BPFFS "'",
				 strerror(errno));
	made = mkdir(directory, 0700) == 0;
	if (!made && errno != EEXIST)
		return error_set(error, "cannot make %s: %s; change the key 'kernel.pin_directory'",
				 directory, strerror(errno));
	if (kernel_is_on_bpffs(directory))
		return true;
	if (made)
		rmdir(directory);
	return error_set(error,
			 "%s is not on a BPF file system; change the key 'kernel.pin_directory'",
			 directory);
}

static bool join_path(char path[PATH_MAX], const char *directory, const char *name,
		      const char *suffix, struct error *error)
{
	return snprintf(path, PATH_MAX, "%s/%s%s", directory, name, suffix) < PATH_MAX ||
	       error_set(error, "the path of the pin directory is too long");
}

bool kernel_load(struct bpf_object *object, const char *directory, struct error *error)
{
	char path[PATH_MAX];
	struct bpf_map *map;

	bpf_object__for_each_map(map, object) {
		if (!bpf_map__pin_path(map))
			continue;
		if (!join_path(path, directory, bpf_map__name(map), "", error))
			return false;
		if (bpf_map__set_pin_path(map, path) != 0)
			return error_set(error, "out of memory");
	}
	first_warning[0] = '\0';
	return bpf_object__load(object) == 0 ||
	       error_set(error, "cannot load %s: %s (%s)", bpf_object__name(object),
			 strerror(errno), first_warning);
}

bool kernel_pin(int fd, const char *directory, const char *name, struct error *error)
{
	char path[PATH_MAX], new_path[PATH_MAX];

	if (!join_path(path, directory, name, "", error) ||
	    !join_path(new_path, directory, name, KERNEL_DRAFT_PIN_SUFFIX, error))
		return false;
	unlink(new_path);
	return (bpf_obj_pin(fd, new_path) == 0 && rename(new_path, path) == 0) ||
	       error_set(error, "cannot pin %s: %s", path, strerror(errno));
}

bool kernel_read_counters(int map_fd, uint64_t *totals, size_t count)
{
	int cpu_count = libbpf_num_possible_cpus();
	uint64_t *values = cpu_count > 0 ? calloc(cpu_count * count, sizeof(*values)) : NULL;
	bool found = values && bpf_map_lookup_elem(map_fd, &(uint32_t){ 0 }, values) == 0;

	memset(totals, 0, count * sizeof(*totals));
	for (size_t i = 0; found && i < cpu_count * count; i++)
		totals[i % count] += values[i];
	free(values);
	return found;
}
