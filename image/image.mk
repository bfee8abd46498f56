# The Debian package and the appliance. docs/appliance.md describes both.

IMAGE := build/image
APPLIANCE := image/appliance
RELEASE = build/ringside-$(VERSION)
# Making a root takes root; the results go back to whoever asked.
as_root = $(if $(filter 0,$(shell id -u)),$(1),{ sudo $(1) && sudo chown -R $(shell id -u) $(IMAGE); })

.PHONY: deb image update run-image test-image test-image-quick
deb: $(IMAGE)/ringside.deb
	@cp $< build/$$(dpkg-deb -W --showformat='$${Package}_$${Version}_$${Architecture}' $<).deb
	@ls build/ringside_$$(dpkg-deb -f $< Version)_*.deb

$(IMAGE)/ringside.deb: build/ringside README.md image/ringside.yaml \
		$(call find,docs image/debian image/systemd image/completion image/prometheus) | setup-deb
	$(call step,DEB) rm -rf $@.root
	@$(MAKE) -s -o build/ringside install PREFIX=/usr DESTDIR=$@.root
	@image/debian/build $@.root '$(VERSION)' $@ && rm -r $@.root

# Kept for a day: longer, and a new image would lack Debian's security updates.
$(IMAGE)/base.tar: image/bootstrap $(APPLIANCE)/build-base $(APPLIANCE)/packages \
		$(if $(call find,$(IMAGE)/base.tar,-mtime +0),FORCE) | setup-image
	$(call step,BASE) $(call as_root,$(APPLIANCE)/build-base $@) >$@.log 2>&1 || { tail -20 $@.log; exit 1; }

$(IMAGE)/root.squashfs: $(IMAGE)/base.tar $(IMAGE)/ringside.deb $(APPLIANCE)/build-root \
		$(APPLIANCE)/initramfs-init $(call find,$(APPLIANCE)/root $(APPLIANCE)/ringside_appliance,! -name '*.pyc')
	$(call step,ROOT) $(call as_root,$(APPLIANCE)/build-root $(wordlist 1,2,$^) '$(VERSION)' $(IMAGE))

$(IMAGE)/disk.img: $(IMAGE)/root.squashfs $(addprefix $(APPLIANCE)/,build-disk grub.cfg ringside.yaml)
	$(call step,DISK) $(APPLIANCE)/build-disk $(IMAGE) $@

$(IMAGE)/disk.img.zst: $(IMAGE)/disk.img
	$(call step,ZSTD) zstd -qf -T0 $< -o $@

image: $(IMAGE)/disk.img.zst
	@ln -f $< $(RELEASE).img.zst && cp $(IMAGE)/packages $(RELEASE).packages
	@cd build && sha256sum $(notdir $(RELEASE)).img.zst $(notdir $(RELEASE)).packages >../$(RELEASE).sha256
	@du -h $(RELEASE).img.zst $(RELEASE).packages $(RELEASE).sha256

update: $(IMAGE)/root.squashfs
	$(if $(KEY),,$(error name the signing key: make update KEY=~/.ssh/ringside-update))
	@$(APPLIANCE)/sign-update $< '$(VERSION)' $(KEY) $(RELEASE).update && du -h $(RELEASE).update

run-image: $(IMAGE)/disk.img setup-boot
	@exec $(APPLIANCE)/run $< $(if $(ORIGIN),'$(ORIGIN)')

SHARING_SUITES += test-image-quick
test-image-quick: IMAGE_TESTS := -m "not slow"
test-image test-image-quick: image setup-image-test setup-bird
	RINGSIDE=build/ringside $(PYTEST) tests/e2e/image $(IMAGE_TESTS) $(ARGS)
