// Package remote tests a pool in process, on mock object stores.
package remote
