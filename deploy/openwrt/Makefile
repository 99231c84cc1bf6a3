# fairlag and luci-app-fairlag for OpenWrt's build system, from the checkout that holds this file.
# docs/install.md says how to use it.

include $(TOPDIR)/rules.mk

CHECKOUT:=$(realpath $(dir $(realpath $(firstword $(MAKEFILE_LIST))))../..)

PKG_NAME:=fairlag
PKG_VERSION:=$(shell sed -n 's/^version = "\(.*\)"/\1/p' $(CHECKOUT)/Cargo.toml)
PKG_RELEASE:=1

PKG_LICENSE:=MIT OR Apache-2.0
PKG_LICENSE_FILES:=LICENSE-MIT LICENSE-APACHE

PKG_BUILD_DEPENDS:=rust/host
PKG_BUILD_PARALLEL:=1

RUST_PKG_FEATURES:=gateway

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/rust/rust-package.mk

CARGO_PKG_PROFILE:=router

define Package/fairlag
  SECTION:=net
  CATEGORY:=Network
  TITLE:=Keeps downloads and uploads from queueing in front of games
  DEPENDS:=$(RUST_ARCH_DEPENDS) +kmod-sched-bpf +kmod-sched-cake +kmod-sched-core
endef

define Package/fairlag/description
  A gateway that paces downloads and uploads with eBPF, so that games and
  calls find the link's queue empty. It takes the place of sqm-scripts.
endef

define Package/fairlag/conffiles
/etc/config/fairlag
endef

define Package/luci-app-fairlag
  SECTION:=luci
  CATEGORY:=LuCI
  SUBMENU:=3. Applications
  TITLE:=fairlag's settings, status, devices and games
  DEPENDS:=+fairlag +luci-base
  PKGARCH:=all
endef

define Build/Prepare
	mkdir -p $(PKG_BUILD_DIR)
	$(TAR) -C $(CHECKOUT) --exclude=./target --exclude=./.git -cf - . | $(TAR) -C $(PKG_BUILD_DIR) -xf -
endef

define Build/Compile
	$(call Build/Compile/Cargo,userspace/cli,--no-default-features)
endef

define Package/fairlag/install
	$(PKG_BUILD_DIR)/deploy/openwrt/stage fairlag $(1) $(PKG_INSTALL_DIR)/bin/fairlag
endef

define Package/luci-app-fairlag/install
	$(PKG_BUILD_DIR)/deploy/openwrt/stage luci-app-fairlag $(1)
endef

define Package/luci-app-fairlag/postinst
$(file <$(CHECKOUT)/deploy/openwrt/luci/postinst)
endef

$(eval $(call BuildPackage,fairlag))
$(eval $(call BuildPackage,luci-app-fairlag))
